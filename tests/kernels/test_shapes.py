"""A tuned kernel refuses shapes that do not fit, and applies what another kernel set has built."""

import numpy as np
import pytest

import gpucg
from gpucg.backends.storage import FLOAT64, Csr
from gpucg.kernels.protocol.iteration import Product
from gpucg.kernels.protocol.minimization import Secant
from gpucg.kernels.scalars import initial_table
from gpucg.kernels.select import kernels_for
from tests.support.problems import differing, noise, relative_residual, tridiagonal

N, K = 40, 3

pytestmark = pytest.mark.usefixtures("tuned")


def launches(kernels):
    """Each takes a block that should have the shape (N, K)."""
    put = kernels.backend.asarray
    A = Csr.of(tridiagonal(N), put)
    x, y, z = (kernels.load(noise((N, K)), FLOAT64) for _ in range(3))
    table = initial_table(np.zeros(K), np.full(K, 9), True, False)
    scalars = kernels.scalars(table.copy(), N)
    steps = kernels.block_steps(x, table)[0]
    ones = np.ones(K)
    return {
        "axpby": lambda bad: kernels.axpby(x, 1.0, y, 1.0, bad),
        "dots": lambda bad: kernels.dots(x, bad),
        "weights": lambda bad: kernels.scale_rows(x, bad.array, y),
        "operand": lambda bad: kernels.multiply(A, bad, x),
        "result": lambda bad: kernels.multiply(A, x, bad),
        "right-hand side": lambda bad: kernels.multiply(A, x, y, bad),
        "in turn": lambda bad: kernels.multiply_in_turn([Product(A, x, y), Product(A, y, bad)]),
        "sparse stack": lambda bad: kernels.multiply(A.with_values(put(noise((A.entries, K)))), bad, bad),
        "dense stack": lambda bad: kernels.multiply_stack(put(noise((K, N, N))), np.arange(K), bad, bad),
        "step length": lambda bad: kernels.product_and_step_length(A, bad, bad, scalars),
        "residual": lambda bad: kernels.update_residual(x, y, bad.array, scalars),
        "iterate": lambda bad: kernels.update_iterate(bad, x, y, None, scalars),
        "predict": lambda bad: kernels.predict(x, y, z, bad, x, scalars, None),
        "gram": lambda bad: steps.step_lengths(x, bad),
        "mix": lambda bad: steps.mix(bad, x, put(noise((K, K)))),
        "survey": lambda bad: kernels.gradient_products(x, y, bad),
        "step": lambda bad: kernels.take_step(x, y, ones, z, ones, z, Secant(x, bad, ones, None, None)),
    }


@pytest.mark.parametrize("place", ["tuned", "gpu"], indirect=True)
@pytest.mark.parametrize("shape", [(N - 1, K), (N + 1, K), (N, K - 1), (N, K + 1)])
def test_mismatch_is_an_exception(place, shape):
    with place.backend.activate():
        kernels = kernels_for(place.backend, "tuned")
        for launch in launches(kernels).values():
            launch(kernels.load(noise((N, K)), FLOAT64))
            # NumPy itself takes the inner products of small blocks.
            with pytest.raises(ValueError, match=r"^The kernel|core dimension|broadcast"):
                launch(kernels.load(noise(shape), FLOAT64))


@pytest.mark.parametrize("place", ["tuned", "gpu"], indirect=True)
def test_owner_outside_the_stack_is_an_exception(place):
    with place.backend.activate():
        kernels = kernels_for(place.backend, "tuned")
        v, out = (kernels.load(noise((N, K)), FLOAT64) for _ in range(2))
        with pytest.raises(ValueError, match="not one of its 2 matrices"):
            kernels.multiply_stack(place.put(noise((2, N, N))), np.arange(K), v, out)


def test_solver_of_two_small_matrices():
    listed = [gpucg.gallery.poisson(100), 2 * gpucg.gallery.poisson(100)]
    b = noise((100, 10))
    result = gpucg.Solver(listed).solve(b)
    assert result.backend == "cpu/tuned"
    assert max(relative_residual(A, b, x) for A, x in zip(listed, result.x, strict=True)) <= 1e-8


@pytest.mark.parametrize("columns", [1, 5])
@pytest.mark.parametrize(("builder", "applier"), [("portable", "tuned"), ("tuned", "portable")])
@pytest.mark.parametrize(
    ("form", "M"),
    [
        *(("sparse", M) for M in gpucg.preconditioners.candidates.NAMED),
        *((form, M) for form in ("dense", "sparse stack", "dense stack") for M in ("jacobi", "cholesky")),
    ],
)
def test_set_up_is_applied_by_another_kernel_set(monkeypatch, form, M, builder, applier, columns):
    listed = differing(gpucg.gallery.poisson((17, 18)), 3 if "stack" in form else 1)
    dense = np.stack([A.toarray() for A in listed])
    A = {"sparse": listed[0], "dense": dense[0], "sparse stack": listed, "dense stack": dense}[form]
    b = noise((306, columns))
    solver = gpucg.Solver(A, M=M, kernels=builder)
    expected = solver.solve(b)
    monkeypatch.setattr("gpucg.linear.setup_cache.kernels_for", lambda home, *_: kernels_for(home, applier))
    result = solver.solve(b)
    assert (expected.backend, result.backend) == (f"cpu/{builder}", f"cpu/{applier}")
    assert abs(result.iterations - expected.iterations).max() <= 1
    assert relative_residual(dense, b, result.x) <= 1e-8
