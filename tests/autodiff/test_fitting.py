"""Least squares in PyTorch and in JAX."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import gpucg
from tests.autodiff.test_jax import check_grads, double_precision, jax, jnp, sparse  # noqa: F401
from tests.autodiff.test_pytorch import torch
from tests.fitting.test_nonlinear import START, T, decay, measured, slopes
from tests.support.problems import noise

pytestmark = [pytest.mark.filterwarnings("ignore:Sparse"), pytest.mark.filterwarnings("ignore:.*jit.script")]
SHAPES = [((5, 3), 0.0), ((3, 5), 0.0), ((3, 5), 0.5)]


def pattern_of(shape):
    return scipy.sparse.csr_array(np.abs(np.subtract.outer(*map(np.arange, shape))) <= 2)


@pytest.mark.parametrize(("shape", "damp"), SHAPES)
@pytest.mark.parametrize(
    ("form", "dtype"),
    [("dense", float), ("dense", complex), ("coo", float), ("stack", complex), ("constant", float)],
)
def test_lstsq_has_two_derivatives_in_pytorch(form, dtype, shape, damp):
    pattern = pattern_of(shape)
    places = torch.as_tensor(np.stack(pattern.nonzero())).long()

    def solution(values, b):
        A = {
            "dense": lambda: values.new_zeros(shape).index_put(tuple(places), values),
            "coo": lambda: torch.sparse_coo_tensor(places, values, shape),
            "stack": lambda: gpucg.SparseStack(pattern, torch.stack([values, values + 1])),
            "constant": lambda: pattern * noise(shape),
        }[form]()
        return gpucg.lstsq(A, b, damp, rtol=1e-12).x

    inputs = [
        torch.asarray(noise(size, dtype, seed)).requires_grad_()
        for seed, size in enumerate((pattern.nnz, shape[0]))
    ]
    assert torch.autograd.gradcheck(solution, inputs, fast_mode=True, check_forward_ad=form != "coo")
    assert torch.autograd.gradgradcheck(solution, inputs, fast_mode=True)


@pytest.mark.parametrize(("shape", "damp"), SHAPES)
@pytest.mark.parametrize("form", ["dense", "bcoo", "stack"])
def test_lstsq_has_two_derivatives_in_jax(form, shape, damp):
    pattern = pattern_of(shape)
    places = np.stack(pattern.nonzero())

    def solution(values, b):
        A = {
            "dense": lambda: jnp.zeros(shape).at[*places].set(values),
            "bcoo": lambda: sparse.BCOO((values, places.T), shape=shape),
            "stack": lambda: gpucg.SparseStack(pattern, jnp.stack([values, values + 1])),
        }[form]()
        return gpucg.lstsq(A, b, damp, rtol=1e-12).x

    inputs = jnp.asarray(noise(pattern.nnz)), jnp.asarray(noise((shape[0], 2), seed=1))
    assert_allclose(jax.jit(solution)(*inputs), solution(*inputs))
    assert_allclose(
        jax.vmap(solution, (None, 0))(inputs[0], jnp.stack([inputs[1]] * 2))[1], solution(*inputs)
    )
    check_grads(jax.jit(solution), inputs, order=2 if damp or form == "dense" else 1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize("library", [torch, jnp])
@pytest.mark.parametrize("batched", [False, True])
def test_least_squares_takes_its_jacobian_from_autodiff(library, batched):
    y, x0 = (measured(4), np.tile(START, (4, 1))) if batched else (measured(), START)
    t, data = library.asarray(T), library.asarray(y)
    given = {"batch_args" if batched else "args": (data,), "batched": batched}
    result = gpucg.least_squares(
        lambda x, y: decay(x, y, library, t), library.asarray(x0), bounds=(0, 5), **given
    )
    expected = gpucg.least_squares(decay, x0, slopes, y, bounds=(0, 5), batched=batched)
    assert type(result.x) is type(result.residuals) is type(result.covariance()) is type(data)
    assert_allclose(result.x, expected.x, rtol=1e-10)
    assert_allclose(result.covariance(), expected.covariance(), rtol=1e-10)
