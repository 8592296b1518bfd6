"""Inputs on which other CG libraries fail, on every kernel set."""

import copy
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status
from tests.support.problems import (
    D,
    Q,
    definite,
    noise,
    relative_residual,
    residual_norms,
    tridiagonal,
    wiggle,
)


def test_single_precision_reports_its_true_residual(place):
    A, b = tridiagonal(1000, "float32"), wiggle(1000).astype("float32")
    result = place.solve(A, b, rtol=1e-5)
    assert result.x.dtype == np.float32
    assert_allclose(result.residual_norm, residual_norms(A, b, result.x), rtol=1e-3)
    assert result.status == (
        Status.CONVERGED if relative_residual(A, b, result.x) <= 1e-5 else Status.STAGNATED
    )


def test_unreachable_tolerance_stagnates_early(place):
    result = place.solve(tridiagonal(100), wiggle(100), rtol=1e-20)
    assert result.status == Status.STAGNATED
    assert result.iterations < 500
    assert 0 < result.residual_norm < 1e-12
    assert f"{result.residual_norm:.2e}" in result.message


def test_zero_columns_take_no_iterations(place):
    A, b = gpucg.gallery.poisson((30, 30)), np.zeros((900, 100))
    b[:, 99] = wiggle(900)
    result = place.solve(A, b)
    assert result.converged
    assert not result.iterations[:99].any()
    assert not result.x[:, :99].any()
    assert relative_residual(A, b[:, 99], result.x[:, 99]) <= 1e-8


@pytest.mark.parametrize(
    ("dtype", "scale"), [("float64", 1e-170), ("float64", 1e170), ("float32", 1e-25), ("float32", 1e20)]
)
def test_solution_scales_with_b(place, dtype, scale):
    A, expected = tridiagonal(50, dtype), np.linalg.solve(tridiagonal(50).toarray(), wiggle(50))
    result = place.solve(A, (scale * wiggle(50)).astype(dtype))
    assert result.converged
    assert_allclose(result.x.astype(float) / scale, expected, atol=1e-6 if dtype == "float64" else 1e-2)


def test_exact_solution_meets_zero_tolerance(place):
    result = place.solve(2 * np.eye(4), np.ones(4), rtol=0, maxiter=10)
    assert result.converged
    assert_array_equal(result.x, 0.5)


@pytest.mark.parametrize("method", ["cg", "block", "pipelined", "steepest-descent"])
@pytest.mark.parametrize("M", [None, "auto"])
def test_indefinite_matrix(place, method, M):
    result = place.solve(np.diag([1.0, -1.0]), np.ones(2), method=method, M=M)
    assert result.status == Status.NOT_POSITIVE_DEFINITE
    assert np.isfinite(result.x).all()


def test_singular_matrix(place):
    result = place.solve(np.diag([1.0, 0.0]), np.ones(2))
    assert result.status == Status.NOT_POSITIVE_DEFINITE
    assert np.isfinite(result.x).all()


def test_indefinite_preconditioner(place):
    assert (
        place.solve(np.eye(2), np.ones(2), M=np.diag([1.0, -1.0])).status == Status.INDEFINITE_PRECONDITIONER
    )


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_asymmetry_is_refused_and_never_a_false_success(place, form):
    A = form(np.array([[2.0, 3.0], [0.0, 2.0]]))
    with pytest.raises(ValueError, match=r"asymmetry.*check=False"):
        place.solve(A, np.ones(2))
    result = place.solve(A, np.ones(2), check=False, maxiter=50)
    assert np.isfinite(result.x).all()
    assert result.converged == (relative_residual(A, np.ones(2), result.x) <= 1e-8)


def test_asymmetry_at_rounding_level_is_accepted(place, shared_matrix):
    A = shared_matrix("ani4")
    assert (A != A.T).nnz
    b = A @ np.ones(A.shape[0])
    assert relative_residual(A, b, place.solve(A, b, M="jacobi", rtol=1e-2).x) <= 1e-2


def test_one_triangle_is_named(place):
    with pytest.raises(ValueError, match="only one triangle is stored"):
        place.solve(scipy.sparse.tril(tridiagonal(5), format="csr"), np.ones(5))


@pytest.mark.parametrize("method", ["cg", "block", "pipelined"])
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_non_finite_column_costs_the_other_nothing(place, poison, method):
    result = place.solve(scipy.sparse.csr_array(D), np.array([[1, 1], [poison, 1], [1, 1]]), method=method)
    assert_array_equal(result.status, [Status.NON_FINITE, Status.CONVERGED])
    assert result.iterations[0] == 0
    assert_allclose(result.x[:, 1], [1, 1 / 2, 1 / 3])


def test_non_finite_matrix_is_a_status(place):
    result = place.solve(np.diag([1.0, np.nan]), np.ones(2), M="auto")
    assert result.status == Status.NON_FINITE
    assert np.isfinite(result.x).all()


def test_integers_become_double(place):
    result = place.solve(D.astype(int), np.ones(3, int))
    assert result.x.dtype == np.float64
    assert_allclose(result.x, [1, 1 / 2, 1 / 3])


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_untidy_csr_gives_the_same_answer_and_is_untouched(place, index):
    A = scipy.sparse.csr_array(Q)
    A.data, A.indices = np.array([1.0, 1, 2, 2, 4, 3, 2, 1]), np.array([2, 0, 0, 2, 1, 2, 1, 0], index)
    A.indptr = np.array([0, 3, 5, 8], index)
    given = place.put(A.copy())
    assert_allclose(place.solve(given, [3.0, 0, 1]).x, [1, 0, 0], atol=1e-12)
    if place.name != "strict":
        assert_array_equal(place.get(given.indices), A.indices)
        assert_array_equal(place.get(given.data), A.data)


@pytest.mark.parametrize("layout", ["strided", "fortran", "read-only"])
def test_memory_layout_of_b_does_not_matter(place, layout):
    A, b = tridiagonal(9), noise((9, 3))
    given = {
        "strided": lambda: place.put(np.repeat(b, 2, axis=1))[:, ::2],
        "fortran": lambda: place.put(b.T.copy()).mT,
        "read-only": lambda: place.put(np.broadcast_to(b, b.shape)),
    }[layout]()
    result = gpucg.solve(place.put(A), given, M=None, kernels=place.kernels)
    assert_array_equal(place.get(result.x), place.solve(A, b).x)
    assert_array_equal(place.get(given), b)


@pytest.mark.parametrize("place", ["portable", "tuned", "gpu"], indirect=True)
@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize(
    ("part", "value"), [("indices", 3), ("indices", -1), ("indices", 2**30), ("indptr", 99)]
)
def test_indices_out_of_range_are_refused(place, part, value, check):
    A = scipy.sparse.csr_array(Q)
    getattr(A, part)[1] = value
    with pytest.raises(ValueError, match=r"column index outside|row pointers"):
        place.solve(A, np.ones(3), check=check)


def test_each_system_has_its_own_count(place):
    assert_array_equal(place.solve(scipy.sparse.csr_array(D), [[1.0, 1], [1, 0], [1, 0]]).iterations, [3, 1])


def test_solve_inside_an_operator(place):
    inner = gpucg.Solver(place.put(tridiagonal(6)), kernels=place.kernels)
    result = place.solve(lambda V: inner.solve(V, rtol=1e-13).x, wiggle(6))
    assert_allclose(result.x, tridiagonal(6) @ wiggle(6), atol=1e-6)


def test_worked_example(place):
    states = []
    result = place.solve(Q, [3.0, 0, 1], callback=states.append)
    iterates = [np.zeros(3), *(place.get(state.x) for state in states)]
    assert_allclose(iterates[1:], [[0.8333, 0, 0.2778], [0.9346, -0.1215, 0.1495], [1, 0, 0]], atol=5e-5)
    squares = np.array([residual_norms(Q, np.array([3.0, 0, 1]), x) for x in iterates[:3]]) ** 2
    steps = np.diff(iterates, axis=0)
    assert_allclose(np.einsum("ij,jk,ik->i", steps, Q, steps) / squares, [0.2778, 0.2187, 0.8231], atol=5e-5)
    assert_allclose(squares[1:] / squares[:-1], [0.08025, 0.07075], atol=5e-6)
    assert result.iterations == 3


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_empty_row_is_named(place, form):
    larger = gpucg.gallery.poisson((7, 7)).toarray()
    larger[20], larger[:, 20] = 0, 0
    for A, row in (([[2.0, 0, -1], [0, 0, 0], [-1, 0, 2]], 1), (larger, 20)):
        result = place.solve(form(A), np.ones(len(A)), M="auto")
        assert result.status == Status.NOT_POSITIVE_DEFINITE
        assert f"Row {row} of A is empty" in result.message


def test_negative_definite_matrix_is_told_from_an_indefinite_one(place):
    A = place.put(-tridiagonal(5).toarray())
    for given in (-tridiagonal(5), lambda V: A @ V):
        assert "looks negative definite: negate both A and b" in place.solve(given, np.ones(5)).message
    assert "indefinite" in place.solve(np.diag([-9.0, 1, -9]), np.ones(3)).message


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_advice_after_stagnation_fits_the_dtype_and_works(place, dtype):
    A, b = tridiagonal(100, dtype), wiggle(100).astype(dtype)
    message = place.solve(A, b, rtol=1e-20).message
    assert ("double precision" in message) == (dtype == "float32")
    assert place.solve(A, b, rtol=float(re.search(r"rtol=([-e\d]+)", message)[1])).converged


@pytest.mark.parametrize("M", ["auto", "amg"])
def test_solver_has_a_twin_after_pickling(place, M):
    solver, b = gpucg.Solver(place.put(tridiagonal(30)), M=M, kernels=place.kernels), place.put(wiggle(30))
    twins = copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))
    for twin in twins:
        assert_array_equal(place.get(twin.solve(b).x), place.get(solver.solve(b).x))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dense", "stack"])
def test_solver_keeps_the_matrix_that_it_was_given(place, form):
    host = scipy.sparse.csr_array(definite(9))
    A = place.put(
        host.asformat(form).copy()
        if len(form) == 3
        else np.tile(host.toarray(), (1,) * (2 + (form == "stack")))
    )
    M = place.put(np.eye(9))
    solver = gpucg.Solver(A, M=M, kernels=place.kernels)
    (A.data if hasattr(A, "nnz") else A)[...] *= 2
    M[...] = 0.0
    for b in (wiggle(9), noise((9, 3), complex)):
        x = place.get(solver.solve(place.put(b)).x)
        assert relative_residual(host, b, x[0] if form == "stack" else x) <= 1e-8


def test_sparse_nullspace(place):
    ring = 2 * np.eye(6) - np.roll(np.eye(6), 1, axis=0) - np.roll(np.eye(6), -1, axis=0)
    assert place.solve(ring, ring[0], nullspace=scipy.sparse.csr_array(np.ones((6, 1)))).converged


def test_data_frame_with_nullable_dtypes():
    A, b = (
        pd.DataFrame(Q).convert_dtypes(),
        pd.DataFrame({"wind": [3, 0, 1], "snow": [1.5, 0, 0.5]}).convert_dtypes(),
    )
    assert_allclose(gpucg.solve(A, b).x, [[1, 0.5], [0, 0], [0, 0]], atol=1e-12)
    b.iloc[2, 1] = pd.NA
    with pytest.raises(TypeError, match=r"b has <NA> at \(2, 1\)"):
        gpucg.solve(A, b)
