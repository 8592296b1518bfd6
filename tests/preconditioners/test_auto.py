"""What M="auto" chooses, and when it changes its mind."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import gpucg
from gpucg.backends.host import HOST
from gpucg.factor import analysis
from gpucg.preconditioners import AMG
from tests.support.problems import (
    anisotropic,
    definite,
    graph_with_hubs,
    noise,
    perturbed,
    plate,
    relative_residual,
    shuffled,
    slam,
    smoothing,
    tridiagonal,
    truss,
)


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    """The costs depend on the number of threads."""
    monkeypatch.setenv("GPUCG_NUM_THREADS", "1")


@pytest.fixture
def no_room(monkeypatch):
    """No factor fits in memory."""
    monkeypatch.setattr(HOST, "fits", lambda size: False)


@pytest.fixture
def orderings(monkeypatch):
    """The size of each graph that has been ordered."""
    sizes = []
    graph_of = analysis.graph_of

    def counted(indptr, *rest):
        sizes.append(len(indptr) - 1)
        return graph_of(indptr, *rest)

    monkeypatch.setattr(analysis, "graph_of", counted)
    return sizes


@pytest.mark.parametrize("columns", [1, 8])
@pytest.mark.parametrize("make", [lambda: plate(30), lambda: plate(150), lambda: truss(110)])
def test_takes_the_factor_beyond_diffusion(make, columns):
    A = make()
    b = noise((A.shape[0], columns))
    result = gpucg.solve(A, b, rtol=1e-7)
    assert result.preconditioner == "cholesky"
    assert result.iterations.max() < 100
    assert relative_residual(A, b, result.x) <= 1e-7


@pytest.mark.parametrize(
    "make",
    [lambda: smoothing((500, 500)), lambda: slam(20_000, 50, seed=7), lambda: slam(30_000, 100, seed=8)],
    ids=["positive couplings", "small pose graph", "large pose graph"],
)
def test_builds_no_hierarchy_whose_slow_modes_would_be_wrong(make):
    A = scipy.sparse.csr_array(make()[0])
    result = gpucg.solve(A, noise(A.shape[0]), rtol=1e-6)
    assert (result.converged, result.preconditioner) == (True, "cholesky")


@pytest.mark.parametrize(("side", "columns"), [(100, 1), (80, 16)])
def test_large_diffusion_in_three_dimensions_goes_straight_to_multigrid(orderings, side, columns):
    A = gpucg.gallery.diffusion((side, side, side))
    result = gpucg.solve(A, noise((A.shape[0], columns)), maxiter=1, on_failure="ignore")
    assert result.preconditioner == "amg"
    assert not orderings


def test_stays_with_jacobi_on_a_stencil_whose_products_are_cheap():
    """Multigrid's set-up alone would take twice as long as all these iterations."""
    result = gpucg.solve(gpucg.gallery.diffusion((60, 60, 60)), noise(60**3))
    assert (result.converged, result.preconditioner) == (True, "jacobi")


@pytest.mark.parametrize("columns", [1, 8])
def test_does_not_order_a_well_conditioned_system(orderings, columns):
    A = gpucg.gallery.poisson((180, 180)) + 2 * scipy.sparse.eye_array(32400)
    assert gpucg.solve(A, noise((32400, columns))).preconditioner == "jacobi"
    assert not orderings


def test_reuse_repays_a_factor_that_one_solve_does_not():
    A = gpucg.gallery.poisson((120, 120)) + 0.1 * scipy.sparse.eye_array(14400)
    assert gpucg.solve(A, noise(14400)).preconditioner == "jacobi"
    assert gpucg.Solver(A).solve(noise(14400)).preconditioner == "cholesky"


def test_update_keeps_the_factor_and_its_analysis(orderings):
    A = plate(60)
    solver = gpucg.Solver(A)
    solver.update(A + scipy.sparse.eye_array(3600))
    assert solver.solve(noise(3600)).preconditioner == "cholesky"
    assert orderings == [3600]


def test_answers_of_a_solver_do_not_depend_on_earlier_solves():
    solver = gpucg.Solver(gpucg.gallery.poisson((20, 20, 20)) + 0.3 * scipy.sparse.eye_array(8000))
    first = solver.solve(noise(8000), rtol=1e-13)
    solver.solve(noise((8000, 40)), rtol=1e-14, on_failure="ignore")
    assert_array_equal(solver.solve(noise(8000), rtol=1e-13).x, first.x)


@pytest.mark.parametrize(("shift", "expected"), [(0.0, "cholesky"), (100.0, "jacobi")])
@pytest.mark.parametrize("form", [list, lambda listed: np.stack([A.toarray() for A in listed])])
def test_weighs_a_stack(form, shift, expected):
    scales = [scipy.sparse.diags_array(1 + noise(256, seed=seed) ** 2) for seed in range(60)]
    listed = [scipy.sparse.csr_array(S @ (plate(16) + shift * S) @ S) for S in scales]
    b = noise((60, 256, 1))
    result = gpucg.solve(form(listed), b)
    assert (result.converged, result.preconditioner) == (True, expected)
    assert expected != "cholesky" or np.ptp(result.iterations) <= 1


@pytest.mark.parametrize(("condition", "expected"), [(2.0, "jacobi"), (1e6, "cholesky")])
def test_weighs_a_dense_matrix(condition, expected):
    assert gpucg.solve(definite(700, condition=condition), noise(700)).preconditioner == expected


def test_takes_nystrom_for_a_kernel_matrix():
    points = noise((3000, 2))
    A = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 2) + 0.1 * np.eye(3000)
    assert gpucg.solve(A, noise(3000)).preconditioner == "nystrom"


def test_has_no_preconditioner_for_a_function():
    assert gpucg.solve(lambda V: 2 * V, np.ones(3)).preconditioner == "none"
    assert gpucg.solve(tridiagonal(50), np.ones(50)).preconditioner == "jacobi"


def test_later_chunks_start_with_the_winner(monkeypatch):
    monkeypatch.setattr("gpucg.kernels.cpu.kernels.CpuKernels.chunk_width", lambda *arguments: 1)
    result = gpucg.solve(shuffled(plate(100)), noise((10_000, 3)), rtol=1e-6)
    assert result.preconditioner == "cholesky"
    assert result.iterations[0] > 8
    assert_array_equal(result.iterations[1:], 1)


def test_drops_the_factor_of_an_indefinite_matrix():
    A = scipy.sparse.block_diag([plate(30), [[1.0, 2.0], [2.0, 1.0]]], format="csr")
    result = gpucg.solve(A, np.append(noise(900), [0, 0]))
    assert (result.converged, result.preconditioner) == (True, "jacobi")
    assert "The Cholesky factor was dropped: its pivot in row 90" in result.message


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda: gpucg.gallery.diffusion((250, 250)), 30),
        (lambda: gpucg.gallery.diffusion((70, 70, 70)), 25),
        (lambda: anisotropic(200, 1e3), 25),
        (lambda: truss(110), 80),
    ],
    ids=["plane", "cube", "anisotropic", "elastic"],
)
def test_takes_multigrid_where_no_factor_fits(no_room, make, most):
    A = make()
    b = noise((A.shape[0], 4))
    result = gpucg.solve(A, b)
    assert result.preconditioner == "amg"
    assert result.iterations.max() <= most
    assert relative_residual(A, b, result.x) <= 1e-8


def test_learns_from_the_first_steps_and_counts_them(no_room):
    A = shuffled(gpucg.gallery.diffusion((160, 160)))
    b = noise(25_600)
    steps = []
    result = gpucg.solve(A, b, callback=lambda state: steps.append(state.iteration))
    assert result.preconditioner == "amg"
    assert steps == list(range(1, result.iterations + 1))
    assert gpucg.solve(A, b, M="amg").iterations < result.iterations < 120
    assert gpucg.solve(A, b, maxiter=len(steps) - 10, on_failure="ignore").iterations == len(steps) - 10


@pytest.mark.parametrize("columns", [1, 4])
def test_stays_with_jacobi_on_a_graph_with_hubs(columns):
    A = graph_with_hubs(30_000, 4)
    b = noise((30_000, columns))
    result = gpucg.solve(A, b)
    assert result.preconditioner == "jacobi"
    assert_array_equal(result.iterations, gpucg.solve(A, b, M="jacobi").iterations)


def test_drops_a_hierarchy_that_does_not_help(no_room, monkeypatch):
    monkeypatch.setattr(AMG, "seconds", lambda *arguments: 1e-3)
    signs = scipy.sparse.diags_array(np.sign(noise(40_000)))
    A = signs @ gpucg.gallery.poisson((200, 200)) @ signs  # Its smooth vectors look like noise.
    result = gpucg.solve(A, noise(40_000))
    assert result.converged
    assert result.preconditioner == "amg, then jacobi"
    assert "Multigrid was dropped, because it was not paying off." in result.message


def test_leaves_a_poor_hierarchy_for_the_factor(monkeypatch):
    monkeypatch.setattr(AMG, "seconds", lambda *arguments: 1e-3)
    result = gpucg.solve(plate(150), noise(22_500), rtol=1e-7)
    assert (result.converged, result.preconditioner) == (True, "amg, then cholesky")
    assert result.iterations < 60


def test_keeps_a_poor_hierarchy_that_still_beats_jacobi(no_room):
    A = plate(150)
    b = noise(22_500)
    result = gpucg.solve(A, b)
    assert result.preconditioner == "amg"
    assert 100 < result.iterations < gpucg.solve(A, b, M="jacobi").iterations / 10


@pytest.mark.parametrize(("has_room", "expected"), [(True, "cholesky"), (False, "fsai")])
def test_moves_on_when_jacobi_crawls(request, has_room, expected):
    if not has_room:
        request.getfixturevalue("no_room")
    A = scipy.sparse.csr_array(definite(40, condition=1e12))
    b = A @ noise(40)
    assert not gpucg.solve(A, b, M="jacobi", rtol=1e-14, maxiter=600, on_failure="ignore").converged
    result = gpucg.solve(A, b, rtol=1e-14, maxiter=600)
    assert result.preconditioner == f"jacobi, then {expected}"


def test_a_gpu_weighs_by_its_own_costs(cuda):
    """Its launches take longer than these products, so a hierarchy gains little and a set-up costs much."""
    A = perturbed(gpucg.gallery.poisson((40, 40)), 0.01)
    assert "M='cholesky'" in repr(gpucg.Solver(A))
    assert "M='jacobi'" in repr(gpucg.Solver(cuda.put(A)))
