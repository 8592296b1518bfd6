"""Seeded property tests of the promises, and of the mathematics of CG."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status
from tests.support.problems import definite, noise, residual_norms

pytestmark = pytest.mark.parametrize("kernels", ["auto", "portable", "tuned"])
seeds, sizes = st.integers(0, 10**6), st.integers(1, 14)
methods = st.sampled_from(["cg", "block", "pipelined"])


@given(
    seeds,
    sizes,
    st.floats(0, 18),
    st.floats(-18, -1),
    methods,
    st.booleans(),
    st.sampled_from(["full", "mixed"]),
)
def test_success_is_true_and_output_is_finite(
    kernels, seed, n, condition, tolerance, method, indefinite, precision
):
    A, b = (
        definite(n, condition=10**condition, seed=seed) - 2 * indefinite * np.eye(n),
        noise((n, 3), seed=seed),
    )
    result = gpucg.solve(
        A, b, rtol=10**tolerance, method=method, kernels=kernels, precision=precision, on_failure="ignore"
    )
    true = np.linalg.norm(b - A @ result.x, axis=0)
    assert np.isfinite(result.x).all()
    assert_allclose(result.residual_norm, true, rtol=1e-12)
    assert_array_equal(result.status == Status.CONVERGED, true <= 10**tolerance * np.linalg.norm(b, axis=0))


@given(seeds, sizes, st.integers(2, 20))
def test_batch_equals_loop(kernels, seed, n, k):
    A = scipy.sparse.diags_array(np.arange(1.0, n + 1), format="csr")
    b = noise((n, k), seed=seed) * (noise((n, k), seed=seed + 1) > 0)
    batch = gpucg.solve(A, b, M=None, kernels=kernels)
    loop = [gpucg.solve(A, column, M=None, kernels=kernels) for column in b.T]
    assert_array_equal(batch.iterations, [single.iterations for single in loop])
    assert_allclose(batch.x.T, [single.x for single in loop], atol=1e-12)


@given(seeds, st.integers(-900, 900), st.integers(-900, 900), st.integers(-900, 900), st.booleans())
def test_scale_changes_no_digit(kernels, seed, a_power, x_power, m_power, as_function):
    x_power = np.clip(a_power + x_power, -900, 900) - a_power
    A, b, M = definite(6, seed=seed), noise((6, 3), seed=seed), definite(6, seed=seed + 1)
    scaled = np.ldexp(A, a_power)
    operator = (lambda V: scaled @ V) if as_function else scaled
    plain = gpucg.solve(A, b, M=M, kernels=kernels)
    result = gpucg.solve(operator, np.ldexp(b, a_power + x_power), M=np.ldexp(M, m_power), kernels=kernels)
    assert_array_equal(np.ldexp(result.x, -x_power), plain.x)


@given(seeds, st.integers(2, 8))
def test_steps_are_conjugate_and_n_of_them_suffice(kernels, seed, n):
    A, b, iterates = definite(n, seed=seed), noise(n, seed=seed), [np.zeros(n)]
    result = gpucg.solve(A, b, M=None, kernels=kernels, callback=lambda state: iterates.append(state.x))
    steps, residuals = np.diff(iterates, axis=0), b - np.array(iterates[:-1]) @ A
    assert result.iterations <= n
    for gram in (steps @ A @ steps.T, residuals @ residuals.T):
        assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-10)


def test_runs_repeat_bit_for_bit_on_several_threads(kernels, monkeypatch):
    monkeypatch.setenv("GPUCG_NUM_THREADS", "3")
    A, b = gpucg.gallery.diffusion((150, 150)), noise((22500, 3))
    first, second = (gpucg.solve(A, b, M="jacobi", kernels=kernels, rtol=1e-2) for _ in range(2))
    assert_array_equal(first.x, second.x)
    assert_allclose(first.residual_norm, residual_norms(A, b, first.x))
