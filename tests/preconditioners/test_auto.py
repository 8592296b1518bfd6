"""What M="auto" chooses, and when it changes its mind."""

import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
from numpy.testing import assert_array_equal

import gpucg
from gpucg.backends.host import HOST
from gpucg.factor import analysis
from gpucg.factor.graph import hub_degree
from gpucg.linear.auto import constants
from gpucg.linear.auto.forecast import Forecast
from gpucg.linear.auto.rungs import Demand, FrontsRung, MultigridRung
from gpucg.preconditioners import AMG, factorising
from tests.support.problems import (
    definite,
    differing,
    noise,
    plate,
    relative_residual,
    shuffled,
    tridiagonal,
)

pytestmark = pytest.mark.usefixtures("fronts")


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
def test_does_not_order_a_well_conditioned_system(orderings, columns):
    A = gpucg.gallery.poisson((180, 180)) + 2 * scipy.sparse.eye_array(32400)
    assert gpucg.solve(A, noise((32400, columns))).preconditioner == "jacobi"
    assert not orderings


@pytest.mark.parametrize(("count", "n"), [(400, 64), (5000, 3)])
def test_stack_of_small_matrices_is_factorised_at_once(count, n):
    A = definite(n, condition=100) + noise((count, 1, 1)) ** 2 * np.eye(n)
    b = noise((count, n, 1))
    result = gpucg.solve(A, b)
    assert (result.preconditioner, result.iterations.max()) == ("cholesky", 1)
    assert relative_residual(A, b, result.x) < 1e-12


@pytest.mark.parametrize(("dimensions", "penalty"), [(2, 1), (3, 1), (6, constants.WIDE_PENALTY)])
def test_multigrid_is_quoted_dearer_on_neighbours_in_many_dimensions(dimensions, penalty):
    n = 20_000
    points = noise((n, dimensions))
    neighbours = scipy.spatial.KDTree(points).query(points, 9)[1][:, 1:]
    W = scipy.sparse.csr_array((np.ones(8 * n), neighbours.ravel(), 8 * np.arange(n + 1)), (n, n))
    A = scipy.sparse.csr_array(scipy.sparse.csgraph.laplacian(W + W.T) + 1e-3 * scipy.sparse.eye_array(n))
    rung = MultigridRung(gpucg.Solver(A, M="jacobi")._setups.made[None].candidates)
    demand = Demand(columns=1, digits=8)
    assert rung.expected(demand) == pytest.approx(penalty * rung.least(demand))


def test_easy_stack_of_large_matrices_is_not_factorised(orderings):
    listed = differing(gpucg.gallery.poisson((20, 20, 20)) + 5 * scipy.sparse.eye_array(8000), 3)
    assert gpucg.solve(listed, noise((3, 8000, 1))).preconditioner == "jacobi"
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


def test_takes_nystrom_for_a_kernel_matrix(no_room):
    points = noise((3000, 2))
    A = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 2) + 0.1 * np.eye(3000)
    assert gpucg.solve(A, noise(3000)).preconditioner == "nystrom"


def test_has_no_preconditioner_for_a_function():
    assert gpucg.solve(lambda V: 2 * V, np.ones(3)).preconditioner == "none"
    assert gpucg.solve(tridiagonal(50), np.ones(50)).preconditioner != "none"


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


def test_learns_from_the_first_steps_and_counts_them(no_room):
    A = shuffled(gpucg.gallery.diffusion((160, 160)))
    b = noise(25_600)
    steps = []
    result = gpucg.solve(A, b, callback=lambda state: steps.append(state.iteration))
    assert result.preconditioner == "amg"
    assert steps == list(range(1, result.iterations + 1))
    assert gpucg.solve(A, b, M="amg").iterations < result.iterations < 120
    assert gpucg.solve(A, b, maxiter=len(steps) - 10, on_failure="ignore").iterations == len(steps) - 10


@pytest.fixture
def free_multigrid(monkeypatch):
    """The advice is wrong: multigrid seems to cost nothing."""
    monkeypatch.setattr(MultigridRung, "least", lambda *_: 1e-6)
    monkeypatch.setattr(MultigridRung, "expected", lambda *_: 1e-6)


def test_leaves_a_poor_hierarchy_for_the_factor(free_multigrid):
    result = gpucg.solve(plate(150), noise(22_500), rtol=1e-7)
    assert (result.converged, result.preconditioner) == (True, "amg, then cholesky")
    assert result.iterations < 60


def test_keeps_a_poor_hierarchy_that_still_beats_jacobi(no_room):
    A = plate(150)
    b = noise(22_500)
    result = gpucg.solve(A, b)
    assert result.preconditioner == "amg"
    assert "'cholesky' was dropped, because it did not fit in memory." in result.message
    assert result.iterations < gpucg.solve(A, b, M="jacobi").iterations / 5


def test_goes_back_to_jacobi_from_a_hierarchy_that_is_far_slower(no_room, monkeypatch):
    build = AMG.build

    def dear(*arguments):
        multigrid = build(*arguments)
        multigrid.entries *= 1000
        return multigrid

    monkeypatch.setattr(AMG, "build", dear)
    result = gpucg.solve(shuffled(gpucg.gallery.poisson((160, 160))), noise(25_600))
    assert (result.converged, result.preconditioner) == (True, "amg, then jacobi")


def test_spending_overrules_a_forecast_that_sees_no_work_left(monkeypatch):
    progress = Forecast.prognosis
    monkeypatch.setattr(Forecast, "prognosis", lambda self: progress(self)._replace(steps_left=np.ones(1)))
    result = gpucg.solve(shuffled(plate(120)), noise(14_400), rtol=1e-6)
    assert result.preconditioner == "cholesky"
    assert "took cholesky since so much had been spent" in result.explain()


def test_moves_on_when_jacobi_loses_to_rounding(monkeypatch):
    monkeypatch.setattr(FrontsRung, "least", lambda *_: 1e9)
    A = scipy.sparse.csr_array(definite(40, condition=1e12))
    b = A @ noise(40)
    assert not gpucg.solve(A, b, M="jacobi", rtol=1e-14, maxiter=600, on_failure="ignore").converged
    assert gpucg.solve(A, b, rtol=1e-14, maxiter=600).preconditioner == "jacobi, then cholesky"


def test_goes_on_if_the_ordering_does_not_fit(monkeypatch):
    def refuse(*_):
        raise MemoryError

    monkeypatch.setattr(analysis, "graph_of", refuse)
    result = gpucg.solve(plate(40), noise(1600))
    assert result.converged
    assert "'cholesky' was dropped, because it did not fit in memory." in result.message


@pytest.mark.parametrize("M", ["auto", "cholesky"])
def test_keeps_its_x_if_only_a_single_factor_fits_and_that_fails(monkeypatch, single_pays, M):
    fitting = factorising._fitting_precisions
    single_pays(True)
    monkeypatch.setattr("gpucg.factor.size.Timing.saving_in_single", lambda *_: 1e-9)
    monkeypatch.setattr(factorising, "_fitting_precisions", lambda *given: fitting(*given)[:-1])
    A = definite(200, condition=1e11)
    x = noise(200)
    b = A @ x
    iterates = []
    result = gpucg.solve(
        A, b, M=M, rtol=1e-13, on_failure="ignore", callback=lambda state: iterates.append(state.x)
    )
    assert "Jacobi went on, because 'cholesky' did not fit in memory in double precision." in result.message
    # The last residual swings by a factor of 50 with rounding, whereas the error's energy must never rise.
    assert min(relative_residual(A, b, each) for each in iterates) < 1e-6
    energies = np.array([(each - x) @ A @ (each - x) for each in [*iterates, result.x]])
    assert (energies[1:] < 1.01 * energies[:-1]).all()


@pytest.mark.parametrize("options", [{"rtol": 0.1}, {"x0": noise(160_000) + 1e-7 * noise(160_000, seed=1)}])
def test_buys_nothing_for_a_few_digits(orderings, options):
    A = gpucg.gallery.diffusion((400, 400))
    assert gpucg.solve(A, A @ noise(160_000), **options).preconditioner == "jacobi"
    assert not orderings


def test_hubs_of_a_tied_chain_go_last():
    chain, nodes, links = 30_000, 200, 1200
    degrees = np.r_[np.full(chain, 2 + nodes * links // chain), np.full(nodes, links)]
    assert degrees.min() <= hub_degree(degrees) < links
    assert hub_degree(np.full(chain, 81)) > 81


@pytest.mark.parametrize("is_stack", [False, True])
@pytest.mark.parametrize("place", ["portable", "tuned"], indirect=True)
def test_lone_stored_zeros_cost_no_fill_and_may_be_filled_in(place, orderings, is_stack):
    A = gpucg.gallery.poisson((12, 12))
    far = np.random.default_rng(0).integers(6, 60, 40) + np.array([[0], [80]])
    links = scipy.sparse.coo_array(
        (np.ones(40), tuple(far[:, ::-1] + [[0], [1]] * np.arange(40) % 4)), A.shape
    )
    filled = scipy.sparse.csr_array(A + 0.01 * (links + links.T))
    padded = filled.copy()
    padded.data[filled.data * (filled.data - 1) < 0] = 0

    def given(matrix):
        return (
            gpucg.SparseStack(matrix, place.put(np.outer([1, 1], matrix.data)))
            if is_stack
            else place.put(matrix)
        )

    solver = gpucg.Solver(given(padded), M="cholesky", kernels=place.kernels)
    assert f"{A.nnz * (1 + is_stack):,} entries" in repr(solver)
    b = noise(144)
    for matrix in filled, padded, filled:
        solver.update(given(matrix))
        x = place.get(solver.solve(place.put(b)).x).reshape(-1, 144)[0]
        assert relative_residual(matrix, b, x) <= 1e-8
    assert len(orderings) == 2


def test_a_gpu_weighs_by_its_own_costs(cuda, monkeypatch):
    """A few dozen steps take it less time than ordering and launching a factor."""
    monkeypatch.delenv("GPUCG_KERNELS")
    A, b = gpucg.gallery.poisson((20, 20)), np.ones(400)
    assert gpucg.solve(A, b).preconditioner == "cholesky"
    assert gpucg.solve(cuda.put(A), cuda.put(b)).preconditioner == "jacobi"
