"""Where precision, singularity, row scales, updates and preconditioners meet. The judge is the error in x."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status
from gpucg.preconditioners import AMG, FSAI
from tests.support.problems import noise, relative_residual

pytestmark = pytest.mark.slow_on_gpu


def graph_laplacian(across, down):
    """That of a grid with these weights on its edges, and with Neumann walls."""
    numbers = np.arange(down.shape[1] * across.shape[0]).reshape(across.shape[0], -1)
    rows = np.concatenate([numbers[:, :-1].ravel(), numbers[:-1].ravel()])
    columns = np.concatenate([numbers[:, 1:].ravel(), numbers[1:].ravel()])
    W = scipy.sparse.coo_array(
        (np.concatenate([across.ravel(), down.ravel()]), (rows, columns)), (numbers.size,) * 2
    )
    return scipy.sparse.csr_array(scipy.sparse.diags_array((W + W.T).sum(axis=1)) - W - W.T)


def neumann(conductivity):
    return graph_laplacian(
        np.sqrt(conductivity[:, 1:] * conductivity[:, :-1]), np.sqrt(conductivity[1:] * conductivity[:-1])
    )


def direct(A, b):
    scales = scipy.sparse.diags_array(A.diagonal().astype(float) ** -0.5)
    return scales @ scipy.sparse.linalg.spsolve(scipy.sparse.csc_array(scales @ A @ scales), scales @ b)


def error(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def held_by_penalty(side, penalty, dtype):
    held = np.zeros((side, side))
    held[0] = held[-1] = penalty
    values = np.linspace(1, 2, side * side)
    A = neumann(np.ones((side, side))) + scipy.sparse.diags_array(held.ravel())
    return A.astype(dtype), (held.ravel() * values).astype(dtype)


@pytest.mark.parametrize("penalty", [1e1, 1e2, 1e3, 1e4, 1e5, 1e8, 1e30])
@pytest.mark.parametrize("M", ["auto", "jacobi", "amg", "fsai", None])
@pytest.mark.parametrize(("dtype", "most"), [("float32", 5e-3), ("float64", 1e-5)])
def test_right_for_every_penalty(dtype, most, M, penalty):
    A, b = held_by_penalty(60, penalty, dtype)
    result = gpucg.solve(A, b, M=M, on_failure="ignore")
    assert result.converged
    assert error(result.x, direct(A, b)) < most


def test_penalty_on_every_kernel_set(place):
    A, b = held_by_penalty(14, 1e5, "float32")
    assert error(place.solve(A, b, M="jacobi").x, direct(A, b)) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_random_walker_with_weights_down_to_nothing(seed):
    smooth = scipy.ndimage.gaussian_filter(noise((130, 130), seed=seed), 2 + 3 * seed)
    image = np.digitize(smooth / smooth.std(), [-1, 0, 1]) / 3 + 0.005 * seed * noise((130, 130), seed=9)
    L = graph_laplacian(
        *(np.exp(-100 * np.diff(image, axis=axis) ** 2 / image.std()) + 1e-10 for axis in (1, 0))
    )
    labels = np.full((130, 130), np.nan)
    labels[0] = 0
    labels[-1] = labels[65, 65] = 1
    free = np.isnan(labels.ravel())
    A = L[free][:, free]
    b = -L[free] @ np.nan_to_num(labels.ravel())
    assert abs(gpucg.solve(A, b).x - direct(A, b)).max() < 1e-3


def test_update_follows_a_moving_disc_without_a_nullspace():
    rows, columns = np.indices((150, 140))
    solver = None
    for step in range(12):
        A = neumann(np.where(np.hypot(rows - 50 - step, columns - 70) < 20, 0.1, 1.0))
        solver = solver or gpucg.Solver(A, M="amg")
        solver.update(A)
        b = noise(21000, seed=step)
        result = solver.solve(b - b.mean())
        assert result.iterations < 60


@pytest.mark.parametrize("M", ["auto", "amg", "cholesky"])
@pytest.mark.parametrize("factor", [0.1, 0.7, 1.0])
def test_singular_matrix_in_single_precision(M, factor):
    A = (factor * neumann(np.ones((160, 160)))).astype(np.float32)
    result = gpucg.solve(A, A @ noise(25600, "float32"), M=M)
    assert result.converged
    assert M in ("auto", result.preconditioner)


def with_identity_rows(side):
    A = gpucg.gallery.diffusion((side, side)).tolil()
    held = np.arange(0, side * side, side)
    A[held] = 0
    A[held, held] = 1
    return scipy.sparse.csr_array(A)


@pytest.mark.parametrize("M", ["auto", "amg", "cholesky", "chebyshev", None])
def test_identity_rows_whose_columns_were_kept(place, M):
    A = with_identity_rows(14)
    b = noise((196, 2))
    result = place.solve(A, b, M=M, x0=place.put(noise((196, 2), seed=1)))
    assert_allclose(result.x, np.linalg.solve(A.toarray(), b), atol=1e-5)
    assert_allclose(result.residual_norm, np.linalg.norm(b - A @ result.x, axis=0), rtol=1e-3, atol=1e-13)


def test_identity_rows_are_named_where_they_cannot_be_served():
    A = with_identity_rows(3).toarray()
    with pytest.raises(ValueError, match="only their diagonal entry, but their columns were kept: 0, 3, 6"):
        gpucg.solve(np.stack([A, A]), np.ones(9))
    A[4, 5] += 0.01
    with pytest.raises(ValueError, match="not symmetric"):
        gpucg.solve(scipy.sparse.csr_array(A), np.ones(9))


@pytest.mark.parametrize("M", ["amg", FSAI(power=3, row_entries=6)])
def test_update_notices_couplings_that_are_cut(M):
    def layered(weak):
        down = np.ones((159, 160))
        down[7::8] = weak
        return graph_laplacian(np.ones((160, 159)), down) + 1e-8 * scipy.sparse.eye_array(25600)

    solver = gpucg.Solver(layered(0.3), M=M)
    solver.update(layered(1e-6))
    b = noise(25600)
    assert (
        solver.solve(b, rtol=1e-5).iterations
        == gpucg.Solver(layered(1e-6), M=M).solve(b, rtol=1e-5).iterations
    )


def test_reused_hierarchy_that_fails_is_built_again(monkeypatch):
    monkeypatch.setattr("gpucg.preconditioners.multigrid.reuse.has_cut_couplings", lambda *_: False)
    monkeypatch.setattr("gpucg.preconditioners.multigrid.reuse.serves_as_it_is", lambda *_: True)
    solver = gpucg.Solver(gpucg.gallery.poisson((80, 80)), M="amg")
    rough = gpucg.gallery.diffusion((80, 80), sigma=4)
    solver.update(rough)
    result = solver.solve(noise(6400))
    assert "built again for the new matrix" in result.message
    assert result.iterations < 80
    solver.update(rough)
    assert solver.solve(noise(6400)).iterations < 25


def test_empty_row_does_not_switch_multigrid_off(place):
    A = scipy.sparse.block_diag([gpucg.gallery.poisson((20, 20)), [[0.0]]], format="csr")
    result = place.solve(A, np.append(noise(400), 0), M="amg")
    assert (result.converged, result.preconditioner) == (True, "amg")
    assert result.iterations < 20
    loaded = place.solve(A, noise(401), M="amg", on_failure="ignore")
    assert "Row 400 of A is empty" in loaded.message


@pytest.mark.parametrize("M", ["auto", "jacobi", "amg", "cholesky", None])
@pytest.mark.parametrize("mean", [1e-4, 1.0])
def test_inconsistent_system_is_never_worse_than_the_start(M, mean):
    A = neumann(np.ones((40, 40)))
    b = noise(1600)
    b += mean - b.mean()
    result = gpucg.solve(A, b, M=M, on_failure="ignore")
    assert not result.converged
    assert relative_residual(A, b, result.x) <= 1


def test_extreme_diagonals(place):
    stack = np.stack([np.diag([np.inf, 1]), np.diag([1e300, 1e-300]), np.eye(2)])
    result = place.solve(
        stack, np.array([[[1.0], [1.0]], [[1e300], [1e-10]], [[1.0], [1.0]]]), on_failure="ignore"
    )
    assert_array_equal(result.status.ravel(), [Status.NON_FINITE, Status.CONVERGED, Status.CONVERGED])
    assert_allclose(result.x[1].ravel(), [1, 1e290])
    assert_allclose(place.solve(stack[1], np.ones(2)).x, [1e-300, 1e300])


def test_solver_keeps_its_own_near_nullspace():
    A = gpucg.gallery.poisson((30, 30))
    modes = np.ones(900)
    solver = gpucg.Solver(A, M=AMG(near_nullspace=modes))
    modes[:] = np.nan
    solver.update(A @ A)
    assert solver.solve(noise(900)).converged


@settings(max_examples=150)
@given(
    st.sampled_from(["float64", "float32", "complex128"]),
    st.sampled_from(["definite", "singular", "nullspace"]),
    st.sampled_from(["even", "scaled", "penalty"]),
    st.sampled_from(["auto", "jacobi", "amg", "cholesky", "fsai", "block-jacobi", "chebyshev"]),
    st.lists(st.sampled_from([0.01, 0.3, 2.0]), max_size=3),
    st.integers(0, 999),
)
def test_success_is_right_and_update_loses_nothing(dtype, kind, rows, M, drifts, seed):
    generator = np.random.default_rng(seed)
    conductivity = np.exp(0.5 * generator.standard_normal((24, 22)))
    scales = 10 ** generator.uniform(-2, 2, 528) if rows == "scaled" else np.ones(528)
    held = np.zeros(528)
    if kind == "definite":
        held[:22] = 10 ** generator.uniform(2, 20) if rows == "penalty" else 1
    S = scipy.sparse.diags_array(scales)
    expected = 1 + noise(528, dtype, seed)
    options = {"M": M, "nullspace": (1 / scales).astype(dtype) if kind == "nullspace" else None}
    solver = None
    for drift in [0, *drifts]:
        conductivity *= np.exp(drift * generator.uniform(-1, 1, conductivity.shape))
        exact = S @ (neumann(conductivity) + scipy.sparse.diags_array(held)) @ S
        A = scipy.sparse.csr_array((exact + exact.T) / 2).astype(dtype)
        b = (exact @ (expected / scales)).astype(dtype)
        fresh = gpucg.Solver(A, **options)
        solver = solver or fresh
        solver.update(A)
        result, anew = (each.solve(b, on_failure="ignore") for each in (solver, fresh))
        assert result.converged or not anew.converged
        assert result.converged or dtype == "float32"
        wrong = scales * result.x - expected
        wrong -= 0 if kind == "definite" else wrong.mean()
        if result.converged:
            assert np.linalg.norm(wrong) < (0.1 if dtype == "float32" else 1e-3) * np.linalg.norm(expected)
