"""A Solver that gains from its earlier solves."""

import gc
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.linear.auto import constants
from gpucg.linear.recycling.budget import Budget
from gpucg.linear.recycling.deflated import Deflated
from tests.support.problems import noise, relative_residual, shuffled, with_inclusions

pytestmark = pytest.mark.usefixtures("tuned")

SIDE = 24
N = SIDE**2
A = gpucg.gallery.poisson((SIDE, SIDE))
ALL_M = [None, "auto", "jacobi", "block-jacobi", "chebyshev", "fsai", "amg", "nystrom", "cholesky"]


@pytest.fixture
def free_calls(monkeypatch):
    """The systems here are so small that a search for slow modes would rarely repay its Python."""
    monkeypatch.setattr(constants, "RECYCLING_CALLS", 0)


def drifting_load(step, rows=N, columns=None):
    """It changes smoothly with the step."""
    place = np.linspace(0, 1, rows)[:, None]
    loads = np.exp(-(((place - 0.3 - 0.005 * step - 0.2 * np.arange(columns or 1)) / 0.2) ** 2))
    return loads if columns else loads[:, 0]


def unrelated_loads(count, rows=N):
    return np.random.default_rng(1).standard_normal((count, rows))


def slow_modes_of(solver):
    return len(solver._setups.recycler.memory.modes.span)


def test_default_forgets_everything():
    solver = gpucg.Solver(A, M="jacobi")
    first, second = (solver.solve(noise(N)) for _ in range(2))
    assert first.iterations == second.iterations
    assert_array_equal(first.x, second.x)


@pytest.mark.parametrize("dtype", ["float64", "complex128", "float32"])
def test_combination_of_earlier_loads_is_nearly_free(place, dtype):
    matrix = (A + sp.eye_array(N)).astype(dtype)
    solver = gpucg.Solver(place.put(matrix), M="jacobi", recycle=6, kernels=place.kernels)
    loads = unrelated_loads(5).astype(dtype)
    if dtype == "complex128":
        loads += 1j * loads[::-1, ::-1]
    counts = [int(solver.solve(place.put(load)).iterations) for load in loads]
    b = (np.arange(1, 6) @ loads).astype(dtype)
    result = solver.solve(place.put(b))
    assert result.converged
    assert result.iterations <= 2 < min(counts) / 4
    assert relative_residual(matrix, b, place.get(result.x)) <= (1e-5 if dtype == "float32" else 1e-8)


@pytest.mark.parametrize("M", ALL_M, ids=str)
@pytest.mark.parametrize("columns", [None, 3])
def test_drifting_loads_take_few_iterations_with_every_preconditioner(M, columns):
    solver = gpucg.Solver(A, M=M, recycle=20)
    counts = []
    for step in range(30):
        b = drifting_load(step, columns=columns)
        result = solver.solve(b)
        assert relative_residual(A, b, result.x) <= 1e-8
        counts.append(result.iterations.max())
    assert np.mean(counts[15:]) <= counts[0] / 2


@pytest.mark.parametrize(
    "options", [{"method": "block"}, {"method": "pipelined"}, {"history": True}], ids=str
)
@pytest.mark.parametrize("precision", ["full", "mixed"])
def test_works_with_every_method_and_precision(options, precision):
    solver = gpucg.Solver(A, M="jacobi", recycle=10, precision=precision)
    for step in range(12):
        b = drifting_load(step, columns=2)
        result = solver.solve(b, **options)
        assert relative_residual(A, b, result.x) <= 1e-8
    assert result.iterations.max() < 0.7 * gpucg.solve(A, b, M="jacobi", **options).iterations.max()


def test_gains_on_top_of_a_first_guess():
    solver = gpucg.Solver(A, M="amg", recycle=12)
    x = None
    for step in range(20):
        last = x
        result = solver.solve(drifting_load(step), x0=last)
        x = result.x
    assert result.converged
    assert result.iterations < gpucg.solve(A, drifting_load(19), x0=last, M="amg").iterations / 2


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_slow_modes_are_deflated(place, dtype):
    matrix = with_inclusions()
    if dtype == "complex128":
        phases = sp.diags_array(np.exp(1j * np.arange(N)))
        matrix = sp.csr_array(phases @ matrix @ phases.conj())
    solver = gpucg.Solver(place.put(matrix), M="jacobi", recycle=20, kernels=place.kernels)
    results = [solver.solve(place.put(b), rtol=1e-7) for b in unrelated_loads(5)]
    assert all(result.converged and result.preconditioner == "jacobi" for result in results)
    assert slow_modes_of(solver) >= 9
    assert results[-1].iterations < results[0].iterations / 2


def test_nothing_is_deflated_where_it_would_not_pay():
    solver = gpucg.Solver(A, M="amg", recycle=20)
    counts = [solver.solve(b).iterations for b in unrelated_loads(6)]
    assert slow_modes_of(solver) == 0
    assert not len(solver._setups.recycler.memory.answers.gram)  # No load was even projected.
    assert max(counts) <= counts[0] + 1


def test_function():
    matrix = with_inclusions()
    weights = 1 / matrix.diagonal()[:, None]
    solver = gpucg.Solver(lambda V: matrix @ V, M=lambda V: weights * V, recycle=20)
    loads = unrelated_loads(5)
    results = [solver.solve(b, rtol=1e-7) for b in loads]
    assert all(result.converged for result in results)
    assert results[-1].iterations < results[0].iterations / 2


def test_function_that_changes_unannounced_is_still_solved():
    matrices = [with_inclusions(), 100 * A]
    solver = gpucg.Solver(lambda V: matrices[0] @ V, recycle=20)
    for step in range(4):
        solver.solve(drifting_load(step), rtol=1e-6)
    del matrices[0]
    result = solver.solve(drifting_load(4))
    assert relative_residual(matrices[0], drifting_load(4), result.x) <= 1e-8


@pytest.mark.parametrize("has_basis", [True, False])
def test_semidefinite(has_basis):
    matrix = sp.csr_array(with_inclusions(1e3) - sp.diags_array(A.sum(axis=1)))
    solver = gpucg.Solver(matrix, M="jacobi", nullspace=np.ones(N) if has_basis else None, recycle=20)
    counts = []
    for b in unrelated_loads(6):
        result = solver.solve(b - b.mean())
        assert relative_residual(matrix, b - b.mean(), result.x) <= 1e-8
        assert not has_basis or abs(result.x.mean()) < 1e-10
        counts.append(result.iterations)
    assert counts[-1] < 0.7 * counts[0]


def test_held_rows():
    matrix = sp.lil_array(A)
    matrix[:SIDE] = sp.eye_array(N).tocsr()[:SIDE]
    solver = gpucg.Solver(matrix.tocsr(), M="jacobi", recycle=20)
    results = [solver.solve(drifting_load(step)) for step in range(16)]
    assert relative_residual(matrix.tocsr(), drifting_load(15), results[-1].x) <= 1e-8
    assert results[-1].iterations < results[0].iterations / 2


@pytest.mark.parametrize("follows_scale", [True, False])
def test_modes_and_answers_outlive_updates(follows_scale):
    M = "jacobi" if follows_scale else sp.diags_array(1 / with_inclusions(1e3).diagonal())
    solver = gpucg.Solver(with_inclusions(1e3), M=M, recycle=20)
    for step, b in enumerate(unrelated_loads(12)):
        matrix = 2.0 ** (20 * step) * with_inclusions(1e3 * 1.1**step)
        solver.update(matrix)
        result = solver.solve(b)
        assert relative_residual(matrix, b, result.x) <= 1e-8
    assert result.iterations < 0.7 * gpucg.solve(matrix, b, M=M).iterations
    solver.update(3 * matrix)
    assert solver.solve(b).iterations <= 10


def test_answers_outlive_a_change_of_numbering():
    matrix = shuffled(gpucg.gallery.poisson((200, 200)))
    solver = gpucg.Solver(matrix, M="amg", recycle=4)
    b = noise(40_000)
    solver.solve(b, rtol=1e-10)
    before = solver._setups.made[None].renumbering
    solver.update(matrix + sp.coo_array(([1e-30, 1e-30], ([0, 20_000], [20_000, 0])), shape=matrix.shape))
    assert not np.array_equal(before.order, solver._setups.made[None].renumbering.order)
    assert solver.solve(b).iterations == 0


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_loads_of_any_size(scale):
    solver = gpucg.Solver(A, M="amg", recycle=4)
    first = solver.solve(noise(N), rtol=1e-10)
    result = solver.solve(scale * noise(N))
    assert (result.converged, result.iterations) == (True, 0)
    assert_allclose(result.x / scale, first.x, atol=1e-7)


def test_failed_solves_leave_no_trace():
    def counts(spoil):
        solver = gpucg.Solver(with_inclusions(), M="jacobi", recycle=8)
        found = []
        for step in range(6):
            found.append(solver.solve(drifting_load(step), rtol=1e-6).iterations)
            if spoil:
                for b, options in (
                    (np.full(N, np.nan), {}),
                    (np.full(N, np.inf), {}),
                    (noise(N), {"maxiter": 30}),
                ):
                    assert not solver.solve(b, on_failure="ignore", **options).converged
        return found

    assert counts(spoil=True) == counts(spoil=False)


def test_bad_columns_do_not_spoil_their_neighbours():
    solver = gpucg.Solver(A, M="jacobi", recycle=8)
    B = noise((N, 3))
    B[5, 0] = np.nan
    B[:, 2] = 0
    solver.solve(B, rtol=1e-10, on_failure="ignore")
    result = solver.solve(B, on_failure="ignore")
    assert_array_equal(result.status, [gpucg.Status.NON_FINITE, 0, 0])
    assert_array_equal(result.iterations, 0)
    assert_array_equal(result.x[:, [0, 2]], 0)


def test_plain_preconditioner_takes_over_if_the_modes_fail(monkeypatch):
    solver = gpucg.Solver(with_inclusions(), M="jacobi", recycle=20)
    for b in unrelated_loads(3):
        solver.solve(b, rtol=1e-6)
    calls = []

    def indefinite(self, kernels, v, out):
        calls.append(kernels.axpby(out, -1.0, v))

    solver._setups.made[None].recurrences.clear()
    monkeypatch.setattr(Deflated, "multiply", indefinite)
    assert solver.solve(noise(N), rtol=1e-6).converged
    assert calls


def test_more_columns_than_it_may_keep():
    solver = gpucg.Solver(A, M="amg", recycle=3)
    B = noise((N, 7))
    solver.solve(B, rtol=1e-10)
    result = solver.solve(B)
    assert result.converged
    assert_array_equal(result.iterations == 0, np.arange(7) >= 4)


def test_another_dtype_starts_afresh():
    solver = gpucg.Solver(A, M="amg", recycle=3)
    for b in noise(N), 1j * noise(N), noise(N):
        assert relative_residual(A, b, solver.solve(b).x) <= 1e-8


def test_threads_share_a_solver():
    matrix = with_inclusions(1e3)
    solver = gpucg.Solver(matrix, M="jacobi", recycle=6)
    loads = [drifting_load(step) + step % 2 * b for step, b in enumerate(unrelated_loads(60))]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(solver.solve, loads))
    assert all(
        relative_residual(matrix, b, result.x) <= 1e-8 for b, result in zip(loads, results, strict=True)
    )
    solver.solve(loads[0], rtol=1e-10)
    assert solver.solve(loads[0]).iterations <= 5


@pytest.mark.slow
def test_memory_is_flat_and_bounded(monkeypatch):
    """Every part is at work: the loads are related, and there are slow modes."""
    monkeypatch.setattr(Budget, "allows", lambda *_: True)
    rows, recycle = 100**2, 12
    matrix = sp.csr_array(sp.diags_array(np.r_[np.geomspace(1e-5, 1e-2, 8), np.linspace(0.5, 1, rows - 8)]))
    loads = unrelated_loads(40, rows)

    def vectors_in_use(recycle, solves):
        solver = gpucg.Solver(matrix, M=None, recycle=recycle)
        held = np.zeros(solves)
        gc.collect()
        tracemalloc.start()
        for step in range(solves):
            solver.solve(loads[0] + 0.01 * loads[step % 40])
            held[step] = tracemalloc.get_traced_memory()[0]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert not recycle or slow_modes_of(solver)
        return held / (8 * rows), peak / (8 * rows)

    vectors_in_use(recycle, 20)  # This compiles the loops.
    held, peak = vectors_in_use(recycle, 1000)
    assert peak - vectors_in_use(0, 3)[1] <= 4 * recycle
    assert held.max() <= 3 * recycle + 3
    assert held[100:200].min() <= held[20:100].min() + 3


def test_pickle_keeps_the_option():
    solver = pickle.loads(pickle.dumps(gpucg.Solver(A, M="jacobi", recycle=3)))
    solver.solve(noise(N), rtol=1e-10)
    assert solver.solve(noise(N)).iterations == 0


@pytest.mark.parametrize(
    ("matrix", "recycle", "error", "words"),
    [
        (A, -1, ValueError, "recycle is -1"),
        (A, True, TypeError, "recycle is True"),
        (A, 2.5, TypeError, "recycle is 2.5"),
        (np.stack([np.eye(2)] * 2), 2, ValueError, "stack"),
        ([A, A], 2, ValueError, "stack"),
    ],
)
def test_bad_input(matrix, recycle, error, words):
    with pytest.raises(error, match=words):
        gpucg.Solver(matrix, recycle=recycle)


@pytest.mark.usefixtures("free_calls")
def test_modes_that_do_not_help_are_given_up():
    """The spectrum has two clusters, and modes that are not exact would land in the gap."""
    solver = gpucg.Solver(with_inclusions(1e3), M=None, recycle=20)
    counts = [solver.solve(b, rtol=1e-7).iterations for b in unrelated_loads(40)]
    assert solver._setups.recycler.memory.modes.disappointments >= 2
    assert np.median(counts) < 1.1 * counts[0]


def test_searches_are_rare_where_solves_are_cheap():
    solver = gpucg.Solver(with_inclusions(), M="jacobi", recycle=20)
    for b in unrelated_loads(30):
        solver.solve(b, rtol=1e-6)
    assert solver._setups.recycler.memory.modes.searches <= 4


@pytest.mark.parametrize("M", ["cholesky", "jacobi", "amg"])
@pytest.mark.parametrize("is_related", [False, True])
def test_modelled_loss_is_bounded_on_large_systems(monkeypatch, is_related, M):
    settled, settle = [], Budget.settle
    monkeypatch.setattr(Budget, "settle", lambda *given: settled.append(given[1:]) or settle(*given))
    solver = gpucg.Solver(gpucg.gallery.poisson((80, 80)), M=M, recycle=20)
    for step, b in enumerate(unrelated_loads(150, 6400)):
        assert solver.solve(drifting_load(step, 6400) if is_related else b).converged
    plain, actual = np.sum(settled, axis=0)
    assert actual <= 1.15 * plain
    assert any(cost != plain_cost for plain_cost, cost in settled)


def test_slow_modes_are_bought_where_they_pay_on_a_large_system():
    matrix = with_inclusions(1e3, side=96, period=32)
    weights = 1 / matrix.diagonal()[:, None]
    solver = gpucg.Solver(lambda V: matrix @ V, M=lambda V: weights * V, recycle=20)
    counts = [solver.solve(b).iterations for b in unrelated_loads(20, 96**2)]
    assert slow_modes_of(solver) >= 9
    assert counts[1] > 0.8 * counts[0] > 1.3 * counts[-1]  # The first solves must earn the search.


def test_gpu_deflates_only_where_that_repays_the_lost_graph(cuda, free_calls, monkeypatch):
    monkeypatch.setattr(Budget, "allows", lambda *_: True)
    modes = []
    for free_below in N + 1, 0:
        monkeypatch.setattr(constants, "RECYCLING_IS_FREE_BELOW", free_below)
        solver = gpucg.Solver(cuda.put(A), M="jacobi", recycle=8)
        for b in unrelated_loads(3):
            assert solver.solve(cuda.put(b)).converged
        modes.append(slow_modes_of(solver))
    assert modes[0] > 0 == modes[1]
