"""One hierarchy across all ranks. `test_launch.py` starts these."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import gpucg
from gpucg.comm.mpi import MpiCommunicator
from gpucg.kernels.portable.sparse import SparseKernels
from gpucg.preconditioners import AMG
from gpucg.preconditioners.multigrid import interpolation
from tests.comm.ranks import COMM, LAST, RANK, SIZE, rows, solve
from tests.support.problems import (
    anisotropic,
    graph_with_hubs,
    noise,
    perturbed,
    relative_residual,
    shuffled,
    truss,
)


def hierarchy(solver):
    return solver._setups.made[None].strategy.M.operator


def whole(part):
    return np.concatenate(COMM.allgather(part))


def rigid_modes(side):
    x, y = np.divmod(np.arange(side, side * side), side)
    return np.column_stack([np.tile(np.eye(2), (len(x), 1)), np.column_stack([-y, x]).ravel()])


def with_phases(A):
    phases = scipy.sparse.diags_array(np.exp(0.01j * np.arange(A.shape[0])))
    return scipy.sparse.csr_array(phases @ A @ phases.conj())


PROBLEMS = {
    "cube": lambda: (gpucg.gallery.diffusion((24, 23, 22)), {}),
    "scattered": lambda: (shuffled(gpucg.gallery.diffusion((90, 80))), {}),
    "aggregated": lambda: (shuffled(gpucg.gallery.diffusion((90, 80))), {"coarsening": "aggregation"}),
    "translations": lambda: (truss(50), {}),
    "rigid modes": lambda: (truss(50), {"near_nullspace": rigid_modes(50)}),
    "complex": lambda: (with_phases(gpucg.gallery.diffusion((40, 41))), {}),
    "hubs": lambda: (perturbed(graph_with_hubs(5000, 3), 0.1), {}),  # Rounding would decide exact ties.
    "tiny": lambda: (gpucg.gallery.diffusion((9, 8)), {}),
}


@pytest.mark.parametrize(
    ("split", "kernels"), [("uneven", "tuned"), ("empty", "auto"), ("uneven", "portable")]
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_cycle_is_that_of_one_process(name, split, kernels):
    """Nothing in a set-up depends on who owns a row, so one step gives the same x but for rounding."""
    A, options = PROBLEMS[name]()
    mine = {key: rows(value, split) if key == "near_nullspace" else value for key, value in options.items()}
    shared = gpucg.Solver(rows(A, split), M=AMG(**mine), kernels=kernels, comm=COMM)
    alone, b = gpucg.Solver(A, M=AMG(**options), kernels=kernels), noise((A.shape[0], 2))
    assert [size for size, _ in hierarchy(shared).sizes] == [size for size, _ in hierarchy(alone).sizes]
    first = {"maxiter": 1, "on_failure": "ignore"}
    x, expected = whole(shared.solve(rows(b, split), **first).x), alone.solve(b, **first).x
    assert np.linalg.norm(x - expected) < 1e-4 * np.linalg.norm(expected)
    result = shared.solve(rows(b, split))
    assert result.preconditioner == "amg"
    assert_allclose(result.iterations, alone.solve(b).iterations, atol=1)
    assert relative_residual(A, b, whole(result.x)) <= 1e-8


def test_small_levels_are_gathered_and_large_ones_are_not():
    solver = gpucg.Solver(rows(gpucg.gallery.diffusion((200, 200))), M="amg", comm=COMM)
    owners = [partition.owners for partition in hierarchy(solver).partitions]
    assert owners[:2] == [SIZE, SIZE]
    assert owners[-2:] == [1, 1]
    assert owners == sorted(owners, reverse=True)
    assert f"level 0: 40,000 rows, 199,200 entries, on {SIZE} rank" in repr(solver)


@pytest.mark.parametrize("columns", [1, 4])
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: gpucg.gallery.diffusion((250, 250)), "amg"),
        (lambda: shuffled(gpucg.gallery.diffusion((160, 160))), "amg"),
        (lambda: gpucg.gallery.poisson((160, 160)) + scipy.sparse.eye_array(25_600), "jacobi"),
        (lambda: graph_with_hubs(30_000, 4), "jacobi"),
    ],
    ids=["plane", "found by its first steps", "dominant", "hubs"],
)
def test_auto_chooses_as_one_process_does_without_a_factor(tuned, monkeypatch, make, expected, columns):
    for rung in "LapackRung", "FrontsRung":
        monkeypatch.setattr(f"gpucg.linear.auto.rungs.{rung}.least", lambda *arguments: np.inf)
    A = make()
    (x, result), alone = (
        solve(A, b := noise((A.shape[0], columns)), "empty" if columns > 1 else "uneven"),
        gpucg.solve(A, b),
    )
    assert result.preconditioner == alone.preconditioner == expected
    # Ranks have their own costs, so they may change at another step.
    assert (result.iterations <= 2 * alone.iterations).all()
    assert relative_residual(A, b, x) <= 1e-8


def test_all_ranks_drop_a_hierarchy_that_does_not_help(monkeypatch):
    monkeypatch.setattr("gpucg.linear.auto.rungs.MultigridRung._price", lambda _: 0.0)
    monkeypatch.setattr("gpucg.linear.auto.constants.RETURN_DOUBT", 1)
    signs = scipy.sparse.diags_array(np.sign(noise(40_000)))
    result = solve(signs @ gpucg.gallery.poisson((200, 200)) @ signs, noise(40_000))[1]
    assert (result.converged, result.preconditioner) == (True, "amg, then jacobi")


@pytest.mark.parametrize("split", ["uneven", "empty"])
def test_update_keeps_as_much_as_still_serves(split):
    A, b = gpucg.gallery.diffusion((90, 90)), noise(8100)
    solver, kept = gpucg.Solver(rows(A, split), M="amg", comm=COMM), []
    in_the_last_row = scipy.sparse.coo_array(([1e-3] * 2, ([8099, 8097], [8097, 8099])), A.shape)
    for new in perturbed(A, 0.02), 1e4 * A, anisotropic(90, 100), anisotropic(90, 100) - in_the_last_row:
        before = hierarchy(solver)
        solver.update(rows(new, split))
        after, result = hierarchy(solver), solver.solve(rows(b, split))
        kept.append("all" if after.levels is before.levels else "P" if after.built_for else "")
        assert result.iterations <= 1.3 * gpucg.Solver(new, M="amg").solve(b).iterations
        assert relative_residual(new, b, whole(result.x)) <= 1e-8
    assert kept == ["all", "P", "", ""]


def test_repeated_entries_in_any_order_are_added_up():
    A, b = gpucg.gallery.diffusion((30, 30)), noise(900)
    mine = rows(A)
    twice = np.repeat(mine.data / 2, 2), np.repeat(mine.indices, 2), 2 * mine.indptr
    result = gpucg.solve(scipy.sparse.csr_array(twice, mine.shape), rows(b), M="amg", comm=COMM)
    assert_allclose(whole(result.x), gpucg.solve(A, b, M="amg").x, rtol=1e-10)


@pytest.mark.parametrize("coarsening", ["classical", "aggregation"])
def test_error_on_one_rank_anywhere_in_a_setup_raises_on_all(monkeypatch, coarsening):
    monkeypatch.setattr(interpolation, "_LEAST_SHARE", 50)
    A, calls, failing = rows(gpucg.gallery.diffusion((30, 30))), itertools.count(), None

    def may_fail(method):
        def call(*arguments):
            if LAST and next(calls) == failing:
                raise MemoryError("no room")
            return method(*arguments)

        return call

    for owner, name in itertools.product([SparseKernels], ["product", "rescale", "choose_coarse", "adjoint"]):
        monkeypatch.setattr(owner, name, may_fail(getattr(owner, name)))
    for name in "alltoall", "start_exchange", "sum":
        monkeypatch.setattr(MpiCommunicator, name, may_fail(getattr(MpiCommunicator, name)))
    solver = gpucg.Solver(A, M=AMG(coarsening=coarsening), kernels="portable", comm=COMM)
    for failing in range(0, COMM.bcast(next(calls), SIZE - 1), 7):  # noqa: B007
        calls = itertools.count()
        with pytest.raises(MemoryError, match="no room") as caught:
            gpucg.Solver(A, M=AMG(coarsening=coarsening), kernels="portable", comm=COMM)
        assert LAST or caught.value.__notes__ == [f"This happened on rank {SIZE - 1}."]
    failing = None
    assert solver.solve(rows(noise(900))).converged


def test_error_in_a_setup_that_a_solve_asks_for_raises_on_all(monkeypatch):
    if RANK == 0:
        monkeypatch.setattr(interpolation.coarsening, "pmis", lambda *_: 1 / 0)
    solver = gpucg.Solver(rows(A := shuffled(gpucg.gallery.diffusion((220, 220)))), M="jacobi", comm=COMM)
    with pytest.raises(ZeroDivisionError):
        solve(A, noise(48_400))
    assert solver.solve(rows(noise(48_400)), rtol=0.1).converged


def test_ranks_must_agree_on_the_options():
    A = rows(gpucg.gallery.diffusion((20, 20)))
    for M in [AMG(degree=1 + LAST), AMG(near_nullspace=np.ones((A.shape[0], 1 + LAST)))] * (SIZE > 1):
        with pytest.raises(ValueError, match="disagree"):
            gpucg.Solver(A, M=M, comm=COMM)
    with pytest.raises(ValueError, match="near_nullspace has shape"):
        gpucg.Solver(A, M=AMG(near_nullspace=np.ones(A.shape[0] + LAST)), comm=COMM)


@pytest.mark.parametrize(
    ("coarsening", "split"), [("classical", "uneven"), ("aggregation", "uneven"), ("classical", "empty")]
)
def test_each_rank_on_its_own_gpu(counting, monkeypatch, coarsening, split):
    import cupy

    monkeypatch.setattr(interpolation, "_LEAST_SHARE", 100)
    A, b, M = gpucg.gallery.diffusion((200, 8)), noise(1600), AMG(coarsening=coarsening)
    with cupy.cuda.Device(0):
        backend = gpucg.get_backend(gpucg.distributed.local_device(COMM))
        mine = backend.asarray(rows(A, split))
        with counting() as counts:
            solver = gpucg.Solver(mine, M=M, comm=COMM)
        result = solver.solve(backend.asarray(rows(b, split)), rtol=1e-4)
    assert (backend.place, result.backend, result.preconditioner) == (f"cuda:{RANK % 2}", "cuda/tuned", "amg")
    assert counts.bytes_to_host < (A.data.nbytes + A.indices.nbytes) / 2  # The halos, and small levels.
    alone = gpucg.Solver(A, M=M)
    assert hierarchy(solver).sizes == hierarchy(alone).sizes
    assert result.iterations == alone.solve(b, rtol=1e-4).iterations
    assert relative_residual(A, b, whole(backend.to_numpy(result.x))) <= 1e-4
