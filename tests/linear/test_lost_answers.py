"""Systems on which a factor, a scaling or a nullspace could lose an answer that is within reach."""

import re

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status
from gpucg.linear.system.nullspace import Nullspace
from tests.support.problems import (
    gaussian_kernel,
    low_rank,
    neumann,
    noise,
    plate,
    relative_residual,
    underdetermined,
)

pytestmark = pytest.mark.slow_on_gpu


@pytest.mark.parametrize("M", ["auto", "cholesky"])
@pytest.mark.parametrize("make", [gaussian_kernel, low_rank, underdetermined])
def test_semidefinite_matrix_is_solved_for_every_seed(make, M):
    for seed in range(12):
        A = make(seed=seed)
        b = A @ noise(A.shape[0], seed=seed)
        result = gpucg.solve(A, b, M=M)
        assert relative_residual(A, b, result.x) <= 1e-8
        assert "started again" not in result.message


def test_spoilt_factor_is_shifted(place):
    """Whether rounding spoils a given factor depends on the BLAS, so it tries a few."""
    for seed in 1, 4, 7, 10:
        A = gaussian_kernel(100, seed)
        solver = gpucg.Solver(place.put(A), M="cholesky", kernels=place.kernels)
        assert solver.solve(place.put(A @ noise(100))).iterations <= 3
        if "of A + 4e-11 diag(A)" in repr(solver):
            return
    pytest.fail("No factor was shifted.")


def test_only_the_spoilt_members_of_a_stack_are_shifted(place):
    stack = np.stack([gaussian_kernel(100, 1), gaussian_kernel(100, 1) + 1e-3 * np.eye(100)])
    b = np.stack([stack[0] @ noise((100, 1)), noise((100, 1))])
    result = place.solve(stack, b, M="cholesky", rtol=1e-9)
    assert result.converged
    assert result.iterations[1] == 1  # A shift would leave a residual of 4e-8.


def smoother(n):
    D = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    return scipy.sparse.csr_array(scipy.sparse.eye_array(n) + 1e15 * D.T @ D)


def assert_keeps_the_factors_x(result, expected, most):
    assert result.status == Status.STAGNATED
    assert result.iterations < 100
    assert np.linalg.norm(result.x - expected) <= most * np.linalg.norm(expected)
    assert "too ill-conditioned" in result.message
    assert "rtol=" not in result.message


def test_stagnation_keeps_an_x_whose_residual_is_all_rounding(place):
    n = 300 if place.name in ("strict", "gpu") else 3000
    line = np.linspace(1, 2, n)  # It has no second differences, so it is its own answer.
    assert_keeps_the_factors_x(place.solve(smoother(n), line, M="cholesky"), line, 0.2)


@pytest.mark.parametrize("M", ["auto", "cholesky"])
def test_stagnation_keeps_the_x_of_a_plate_in_single_precision(M):
    A, b = plate(150), np.ones(150**2)
    result = gpucg.solve(A.astype(np.float32), b.astype(np.float32), M=M, on_failure="ignore")
    assert_keeps_the_factors_x(result, scipy.sparse.linalg.spsolve(A.tocsc(), b), 0.3)


@pytest.mark.parametrize("pays_in_single", [False, True])
def test_heat_kernel_keeps_its_smallest_entries(place, single_pays, pays_in_single):
    single_pays(pays_in_single)
    side = 20 if place.name in ("strict", "gpu") else 60
    A = scipy.sparse.eye_array(side**2) + 0.003 * neumann(side, side)
    b = np.eye(1, side**2)[0]
    expected = scipy.sparse.linalg.spsolve(A.tocsc(), b)
    assert 0 < expected.min() < 1e-80
    assert_allclose(place.solve(A.tocsr(), b, M="cholesky").x, expected, rtol=1e-3)


@pytest.mark.parametrize("M", ["auto", "jacobi", "cholesky"])
@pytest.mark.parametrize("form", [np.diag, scipy.sparse.diags_array])
@pytest.mark.parametrize(("dtype", "digits"), [("float32", 25), ("float32", 30), ("float64", 250)])
def test_diagonal_that_spans_the_range(place, dtype, digits, form, M):
    diagonal = np.logspace(-digits, digits, 61).astype(dtype)
    result = place.solve(form(diagonal), diagonal, M=M)
    assert result.converged
    assert_allclose(result.x, 1, rtol=1e-3)


@pytest.mark.parametrize("M", [None, "auto", "jacobi", "amg", "cholesky"])
@pytest.mark.parametrize("is_scaled", [False, True])
@pytest.mark.parametrize("offset", [np.inf, 1.0, 1e-3])
def test_inconsistent_load_is_named(offset, is_scaled, M):
    """Scaling the rows and columns makes the null vector other than constant."""
    S = scipy.sparse.diags_array(1 + is_scaled * noise(900) ** 2)
    b = S @ (np.ones(900) if offset == np.inf else noise(900) - noise(900).mean() + offset)
    result = gpucg.solve(S @ neumann(30, 30) @ S, b, M=M, on_failure="ignore")
    assert "A looks singular and b inconsistent" in result.message
    assert result.residual_norm <= np.linalg.norm(b) * (1 + 1e-12)


def test_inconsistent_load_is_named_on_every_kernel_set(place):
    result = place.solve(neumann(9, 9), np.ones(81), M="cholesky")
    assert "b has a part of norm 9.00e+00 along a vector that A maps to zero" in result.message


@pytest.mark.parametrize("side", [10, 20, 30, 45, 70])
def test_advised_tolerance_is_useful_and_can_be_met(side):
    A, b = plate(side).astype(np.float32), np.ones(side**2, np.float32)
    message = gpucg.solve(A, b, rtol=1e-7, on_failure="ignore").message
    advised = [float(text) for text in re.findall(r"rtol=([\d.e+-]+\d)", message)]
    assert bool(advised) == (side <= 30)
    for rtol in advised:
        assert rtol <= 0.05
        assert gpucg.solve(A, b, rtol=rtol).converged


@pytest.mark.parametrize("seed", range(2))
def test_block_cg_with_dependent_loads_in_single_precision(place, seed):
    A = gpucg.gallery.diffusion((16, 16) if place.name in ("strict", "gpu") else (50, 50)).astype(np.float32)
    b = (noise((A.shape[0], 3), seed=seed) @ noise((3, 30), seed=5 + seed)).astype(np.float32)
    block, plain = (place.solve(A, b, M="jacobi", method=method) for method in ("block", "cg"))
    assert (block.converged, block.method) == (True, "block")
    assert block.iterations.max() <= plain.iterations.max()


def bodies(count, side):
    A = scipy.sparse.block_diag([neumann(side, side)] * count, "csr")
    return A, scipy.sparse.block_diag([np.ones((side**2, 1))] * count, "csc")


@pytest.mark.parametrize("M", [None, "jacobi", "fsai"])
@pytest.mark.parametrize("form", ["dense", "sparse", "overlapping"])
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_nullspace_in_every_form(place, form, M, dtype):
    if place.name == "strict" and M == "fsai":
        M = "chebyshev"  # Its A is dense.
    A, basis = bodies(4, 6)
    mixing = scipy.sparse.block_diag([[[1, 1], [0, 2]], [[1]], [[3]]])
    given = {"dense": basis.toarray(), "sparse": basis, "overlapping": basis @ mixing}[form]
    b = (A @ noise((144, 3), dtype)).astype(dtype)
    result = place.solve(A.astype(dtype), b, M=M, nullspace=given)
    assert result.converged
    assert_allclose(result.x, np.linalg.pinv(A.toarray()) @ b, atol=1e-6 if dtype == "float64" else 1e-3)


def test_nullspace_costs_jacobi_few_projections_and_no_dense_copy(monkeypatch):
    A, basis = bodies(250, 14)
    b = A @ noise(A.shape[0])
    projections = []
    remove_from = Nullspace.remove_from
    monkeypatch.setattr(Nullspace, "remove_from", lambda *given: projections.append(remove_from(*given)))
    monkeypatch.setattr(scipy.sparse.csc_array, "toarray", None)
    result = gpucg.solve(A, b, M="jacobi", nullspace=scipy.sparse.csc_array(basis))
    assert_array_equal(result.iterations, gpucg.solve(A, b, M="jacobi").iterations)
    assert len(projections) <= 3 + result.iterations / 32
    assert_allclose(basis.T @ result.x, 0, atol=1e-10)


def test_wrong_column_of_a_sparse_nullspace_is_named():
    A, basis = bodies(40, 4)
    basis = basis.tolil()
    basis[16 * 37, 37] = 2
    with pytest.raises(ValueError, match="Column 37 of nullspace is not in the nullspace"):
        gpucg.solve(A, A @ noise(640), nullspace=basis.tocsc())


def test_progress_bar_ends_on_the_true_residual(capsys):
    result = gpucg.solve(plate(30), np.ones(900), rtol=1e-15, progress=True, on_failure="ignore")
    assert result.status == Status.STAGNATED
    assert capsys.readouterr().err.rstrip().endswith(f"residual {result.residual_norm:.1e}]")
