"""The Newton methods with a Hessian that is a sparse matrix."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import gpucg
from gpucg.nonlinear.directions import dense
from tests.support.problems import noise

pytestmark = pytest.mark.slow_on_gpu


def double_well(place, side, dtype="float64"):
    """Its Hessian is indefinite around x = 0, which is a saddle."""
    K = gpucg.gallery.poisson((side, side)).astype(dtype)

    def fun(x):
        product = place.put(K) @ x
        return x @ product / 2 + place.xp.sum((x * x - 1) ** 2) / 4, product + x**3 - x

    def hess(x):
        return place.put(scipy.sparse.csr_array(K + scipy.sparse.diags_array(3 * place.get(x) ** 2 - 1)))

    return {"fun": fun, "jac": True, "hess": hess}


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "newton"},
        {"method": "newton-cg", "M": "cholesky", "bounds": (-2, 0.8)},
        pytest.param({"method": "newton-cg", "M": "amg"}, marks=pytest.mark.slow),
    ],
)
def test_they_find_a_minimum_from_a_saddle(place, monkeypatch, options, dtype):
    if place.name == "strict":
        pytest.skip("it has no sparse matrices")
    monkeypatch.setattr(dense, "MOST_ENTRIES", 0)
    problem = double_well(place, 6, dtype)
    result = place.minimize(x0=np.zeros(36, dtype), **problem, **options)
    assert result.converged
    assert result.iterations < 30
    assert result.x.dtype == dtype
    is_free = result.x < 0.79 if "bounds" in options else slice(None)
    hessian = place.get(problem["hess"](place.put(result.x))).toarray()
    assert np.linalg.eigvalsh(hessian[is_free][:, is_free])[0] > 0


@pytest.mark.parametrize("options", [{"method": "newton"}, {"method": "newton-cg", "M": "cholesky"}])
def test_a_large_quadratic_takes_one_step(options):
    A = gpucg.gallery.poisson(20_000)
    x = noise(20_000)
    result = gpucg.minimize(
        lambda y: ((y - x) @ A @ (y - x) / 2, A @ (y - x)), 0 * x, jac=True, hess=lambda _: A, **options
    )
    assert result.iterations == 1
    assert_allclose(result.x, x, atol=1e-6)


def test_a_named_M_needs_a_sparse_hessian():
    problem = {
        "fun": lambda x: (x @ x, 2 * x),
        "x0": np.ones(2),
        "jac": True,
        "method": "newton-cg",
        "M": "amg",
    }
    with pytest.raises(ValueError, match="no matrix to build it from"):
        gpucg.minimize(**problem)
    with pytest.raises(ValueError, match="must return a sparse matrix"):
        gpucg.minimize(**problem, hess=lambda _: 2 * np.eye(2))
