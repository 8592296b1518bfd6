"""PyTorch and JAX arrays."""

import importlib
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucg
from gpucg.linear.options import SetupOptions
from gpucg.linear.setup_cache import SetupCache
from tests.support import places
from tests.support.problems import definite, noise, relative_residual, tridiagonal

torch, jax = places.optional("torch"), places.optional("jax")
LIBRARIES = pytest.mark.parametrize("convert", [torch.from_numpy, jax.numpy.asarray], ids=["torch", "jax"])
pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore:.*torch.jit")


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


@pytest.fixture
def double_jax():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@LIBRARIES
@pytest.mark.parametrize("kernels", ["portable", "tuned"])
@pytest.mark.parametrize("kind", ["matrix", "function", "stack"])
def test_solve_returns_the_same_kind_of_array(convert, kernels, kind):
    A, b = definite(10, "float32"), noise((10, 3), "float32")
    matrix, rhs = convert(A), convert(b)

    def multiply(V):
        assert type(V) is type(rhs)
        return matrix @ V

    result = gpucg.solve(
        {"matrix": matrix, "function": multiply, "stack": convert(np.stack([A, A]))}[kind],
        rhs,
        kernels=kernels,
    )
    assert (type(result.x), result.x.dtype) == (type(rhs), rhs.dtype)
    assert result.backend.startswith("cpu/") == (kernels == "tuned")
    assert relative_residual(A, b, np.asarray(result.x)) <= 1.1e-5


@LIBRARIES
@pytest.mark.parametrize(
    "options",
    [{"M": "fsai"}, {"M": "nystrom"}, {"method": "block"}, {"method": "pipelined"}, {"precision": "mixed"}],
    ids=str,
)
def test_portable_path_in_double_precision(convert, options, double_jax):
    A, b = definite(10), noise((10, 3))
    result = gpucg.solve(convert(A), convert(b), kernels="portable", **options)
    assert (result.method, result.precision) == (
        options.get("method", "cg"),
        options.get("precision", "full"),
    )
    assert relative_residual(A, b, np.asarray(result.x)) <= 1e-8


@pytest.mark.parametrize("kernels", ["portable", "tuned"])
@pytest.mark.parametrize("layout", ["csr", "coo", "csc", "bsr", "bsc"])
def test_sparse_tensors(kernels, layout):
    A, b = tridiagonal(30), noise((30, 3))
    result = gpucg.solve(
        torch.from_numpy(A.toarray()).to_sparse(
            layout=getattr(torch, f"sparse_{layout}"), blocksize=(2, 2) if layout[0] == "b" else None
        ),
        torch.from_numpy(b),
        kernels=kernels,
    )
    assert relative_residual(A, b, result.x.numpy()) <= 1e-8


def test_cpu_tensors_reach_the_tuned_kernels_without_a_copy():
    def set_up(A):
        return SetupCache(A, SetupOptions("auto", None, True, "auto", "full", None), None).get(None, 1)

    dense = torch.from_numpy(definite(60))
    sparse = dense.to_sparse_csr()
    assert np.shares_memory(set_up(dense).A.values.array, dense.numpy())
    assert np.shares_memory(set_up(sparse).A.matrix.data, sparse.values().numpy())
    assert gpucg.solve(sparse, dense[0], kernels="tuned").backend == "cpu/tuned"


@LIBRARIES
@pytest.mark.parametrize("batched", [False, True])
def test_autodiff(convert, batched, double_jax):
    start = convert(np.array([[-1.2, 1], [2, 2]]) if batched else np.array([-1.2, 1]))
    result = gpucg.minimize(rosenbrock, start, batched=batched, method="lbfgs")
    assert type(result.x) is type(result.grad) is type(start)
    assert_allclose(np.asarray(result.x), 1, atol=1e-5)
    assert result.evaluations.max() < 100  # Differences would take five times as many.


@LIBRARIES
def test_minimize_on_the_portable_path(convert, monkeypatch):
    from gpucg.operators.placement import Placement

    # Arrays on an accelerator take this path; CPU arrays are otherwise handed to NumPy.
    monkeypatch.setattr(Placement, "choose", lambda origin, *rest: Placement(origin, origin, False))
    for method in ("cg", "lbfgs", "newton", "newton-cg", "bfgs"):
        result = gpucg.minimize(
            lambda x: ((x - 2) ** 2 + (x - 2) ** 4).sum(), convert(np.float32([0, 1])), method=method
        )
        assert_allclose(np.asarray(result.x), 2, atol=1e-3)


def test_gradients_are_never_dropped_silently():
    plain, tracked = torch.eye(2), torch.eye(2, requires_grad=True)
    with pytest.raises(ValueError, match="A requires gradients, but a Solver, unlike solve, cannot"):
        gpucg.Solver(tracked)
    with pytest.raises(ValueError, match=r"A\[0\] requires gradients, but a list"):
        gpucg.solve([tracked.to_sparse()], plain)
    with torch.no_grad():
        assert not gpucg.solve(tracked, plain).x.requires_grad
    with pytest.raises(ValueError, match="x0 is being traced by JAX, but minimize cannot"):
        jax.grad(lambda x0: gpucg.minimize(lambda x: x @ x, x0).x.sum())(jax.numpy.ones(2))


def test_jax_in_single_precision_is_not_given_a_rounded_success():
    with pytest.raises(TypeError, match="float64"):
        gpucg.solve(definite(3), jax.numpy.ones(3))
    with pytest.raises(TypeError, match="jax_enable_x64"):
        gpucg.solve(jax.numpy.eye(3), np.ones(3), kernels="portable")


def test_jax_does_not_take_a_subnormal_b_for_zero():
    b = jax.numpy.asarray(np.float32([[1e-39, 0], [1e-39, -0.0]]))
    result = gpucg.solve(jax.numpy.eye(2), b, kernels="portable", on_failure="ignore")
    assert result.status.tolist() == [gpucg.Status.NON_FINITE, gpucg.Status.CONVERGED]
    assert "underflows" in result.message


def test_sharded_and_sparse_jax_arrays_are_told_what_to_pass():
    code = """
import gpucg, jax, numpy as np
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
sharding = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
gpucg.solve(np.eye(2), jax.device_put(np.ones(2), sharding))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert "sharded over several devices; pass jax.device_put" in run.stderr
    with pytest.raises(TypeError, match="sparse JAX array, which only the A of solve"):
        gpucg.Solver(importlib.import_module("jax.experimental.sparse").eye(2))


@pytest.mark.parametrize("kernels", ["auto", "portable"])
def test_default_device_of_pytorch_plays_no_part(kernels):
    A, b = torch.from_numpy(tridiagonal(8).toarray()).to_sparse_csr(), torch.ones(8, dtype=torch.float64)
    with torch.device("meta"):
        for M in ("auto", "fsai"):
            assert gpucg.solve(A, b, M=M, kernels=kernels).x.device == b.device
        assert gpucg.minimize(lambda x: (x * x).sum(), b).converged
        with pytest.raises(ValueError, match="meta device"):
            gpucg.solve(torch.eye(2), torch.ones(2))


def test_small_first_gradient_is_no_convergence():
    assert_allclose(gpucg.minimize(lambda x: ((x - 1) ** 2).mean(), torch.zeros(20001)).x, 1, atol=1e-3)


def test_loss_that_ignores_x_is_an_error():
    weight = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="does not depend on x"):
        gpucg.minimize(lambda x: (weight**2).sum(), torch.zeros(2))


def test_start_that_requires_gradients_is_left_untouched():
    start = torch.nn.Parameter(torch.zeros(2))
    result = gpucg.minimize(lambda x: ((x - 1) ** 2).sum(), start)
    assert_allclose(result.x, 1, atol=1e-4)
    assert (result.x.requires_grad, start.grad, start.tolist()) == (False, None, [0, 0])


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_jax_multiplies_in_full_single_precision(wrap):
    """On a GPU, its default would be TF32."""
    seen = []

    def double(V):
        seen.append(jax.config.jax_default_matmul_precision)
        return 2 * V

    assert np.allclose(wrap(lambda b: gpucg.solve(double, b).x)(jax.numpy.ones(3)), 0.5)
    assert set(seen[1:]) == {"highest"}  # The first call only shows the dtype.
    assert jax.config.jax_default_matmul_precision is None
