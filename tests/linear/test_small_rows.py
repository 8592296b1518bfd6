"""Rows of very different scales, against an oracle that solves in exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import gpucg
from gpucg import Status
from tests.support.problems import noise

pytestmark = pytest.mark.slow_on_gpu

PENALISED, LOAD = np.array([[1e30, -1, 0], [-1, 2, -1], [0, -1, 1e30]]), np.array([1e30, 0, 1e30])


def exact_solution(A, b):
    rows = [[Fraction(float(value)) for value in (*row, load)] for row, load in zip(A, b, strict=True)]
    for index, pivot in enumerate(rows):
        for row in rows:
            if row is not pivot and (factor := row[index] / pivot[index]):
                row[:] = [
                    value - factor * other if other else value
                    for value, other in zip(row, pivot, strict=True)
                ]
    return np.array([float(row[-1] / row[index]) for index, row in enumerate(rows)])


def penalised(seed, dtype="float64"):
    """Diffusion with boundary values imposed in one of the ways that finite-element codes have."""
    generator = np.random.default_rng(seed)
    A, b = gpucg.gallery.diffusion((4, 5), seed=seed).toarray(), generator.standard_normal(20)
    pinned, values = generator.choice(20, 6, replace=False), generator.standard_normal(6) * [1, 1, 1, 1, 0, 1]
    penalty = 10 ** generator.uniform(8, 30, 6 if seed % 4 == 1 else 1)
    extra = np.diag(penalty * np.ones(6)) * (A[pinned, pinned] if seed % 4 == 2 else 1)
    if seed % 4 == 3:  # A boundary mass matrix.
        extra = penalty * (4 * np.eye(6) + np.eye(6, k=1) + np.eye(6, k=-1))
    A[np.ix_(pinned, pinned)] += extra
    b[pinned] += extra @ values
    return A.astype(dtype), b.astype(dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("M", [None, "auto"])
@pytest.mark.parametrize("form", ["dense", "sparse", "stack", "function"])
def test_penalty_pins_its_unknown(place, form, M, dtype):
    A = PENALISED.astype(dtype)
    dense = place.put(A)
    given = {
        "dense": A,
        "sparse": scipy.sparse.csr_array(A),
        "stack": np.stack([A, A]),
        "function": lambda V: dense @ V,
    }
    result = place.solve(given[form], LOAD.astype(dtype), M=M)
    assert result.converged
    assert_allclose(result.x, 1, rtol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_success_is_right_for_every_method(place, seed):
    method, dtype = ["cg", "pipelined", "block"][seed % 3], ["float64", "float32"][seed % 5 == 4]
    A, b = penalised(seed, dtype)
    expected = exact_solution(A, b)
    for M in ("auto", None, "amg"):
        result = place.solve(scipy.sparse.csr_array(A), np.column_stack([b, 0 * b]), M=M, method=method)
        assert result.converged or M is None
        if result.converged:
            assert_allclose(result.x[:, 0], expected, atol=1e-6 if dtype == "float64" else 1e-3)


@pytest.mark.parametrize("precision", ["full", "mixed"])
def test_tolerance_holds_for_the_system_that_is_left(place, precision):
    A, b, free = gpucg.gallery.diffusion((12, 12)).tolil(), noise(144), np.arange(144) >= 12
    A[~free, ~free], b[~free] = 1e12, 1e12 * b[~free]
    A, x = A.tocsr(), place.solve(A.tocsr(), b, M="jacobi", precision=precision).x
    assert np.linalg.norm((b - A @ x)[free]) <= 1e-8 * np.linalg.norm((b - A @ (x * ~free))[free])


@pytest.mark.parametrize("seed", range(10))
def test_badly_scaled_rows_give_no_gross_error(place, seed):
    scale = 10 ** np.random.default_rng(seed).uniform(-8, 8, 20)
    A, b = (
        gpucg.gallery.diffusion((4, 5), seed=seed).toarray() * np.outer(scale, scale),
        scale * noise(20, seed=seed),
    )
    expected = exact_solution(A, b)
    for M in ("auto", None):
        result = place.solve(A, b, M=M)
        assert result.converged or M is None
        if result.converged:
            assert_allclose(scale * result.x, scale * expected, atol=1e-2)


def test_failure_in_the_rows_that_are_left_gives_their_figures():
    A, b = penalised(0)
    result = gpucg.solve(A, b, M="jacobi", maxiter=5, on_failure="ignore")
    assert result.status == Status.MAX_ITERATIONS
    assert "each row is divided by its scale. Raise maxiter" in result.message


def test_second_test_costs_real_matrices_few_iterations(shared_matrix, monkeypatch):
    ratios = []
    for name in (
        "1138_bus",
        "bcsstk14",
        "bcsstk16",
        "mhd1280b",
        "mhd3200b",
        "nos6",
        "lund_a",
        "ani4",
        "bcsstk13",
    ):
        A = shared_matrix(name)
        b = np.column_stack([A @ noise(A.shape[0]), A @ np.ones(A.shape[0]), noise(A.shape[0])])
        with monkeypatch.context() as patch:
            patch.setattr("gpucg.linear.refine.solution._DIGITS", -10)
            without = gpucg.solve(A, b, M="jacobi", on_failure="ignore").iterations
        ratios.append(gpucg.solve(A, b, M="jacobi", on_failure="ignore").iterations / without)
    assert np.exp(np.mean(np.log(ratios))) <= 1.05, ratios


@pytest.mark.parametrize("name", ["ex10hs", "ex15"])
def test_ill_conditioned_matrix_with_no_penalty_is_not_held_back(shared_matrix, name):
    """Its rows' scales span ten orders, and Jacobi never brings D⁻¹ r much lower."""
    A = shared_matrix(name)
    assert gpucg.solve(A, A @ noise(A.shape[0]), M="jacobi").converged


@pytest.mark.parametrize(("dtype", "error"), [("float32", 2e-2), ("float64", 1e-4)])
@pytest.mark.parametrize("M", ["jacobi", None])
def test_every_size_of_penalty(dtype, error, M):
    A = gpucg.gallery.poisson((40, 40))
    is_held = np.isin(np.arange(1600) // 40, (0, 39))
    for penalty in 10.0 ** np.arange(1, 9):
        held = scipy.sparse.csr_array(A + scipy.sparse.diags_array(penalty * is_held))
        b = penalty * is_held * np.linspace(1, 2, 1600)
        expected = np.linalg.solve(held.toarray(), b)
        result = gpucg.solve(held.astype(dtype), b.astype(dtype), M=M)
        assert np.abs(result.x - expected).max() <= error, penalty
