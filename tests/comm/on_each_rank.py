"""Every rank runs these tests together; `test_launch.py` starts them."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status
from gpucg.comm.mpi import MpiCommunicator
from tests.comm.ranks import COMM, LAST, RANK, SIZE, rows, solve
from tests.support.problems import (
    definite,
    gaussian_kernel,
    noise,
    relative_residual,
    tridiagonal,
    with_inclusions,
)


@pytest.fixture
def traffic(monkeypatch):
    """Counts the calls on the communicator, and the numbers sent to each neighbour."""
    counts, start = Counter(), MpiCommunicator.__init__

    class Counting:
        def __init__(self, comm):
            self.comm = comm

        def __getattr__(self, name):
            def call(*arguments):
                counts[name] += 1
                if name == "Isend":
                    counts["numbers"] += arguments[0].size
                return getattr(self.comm, name)(*arguments)

            return call

    def start_counting(self, *arguments):
        start(self, *arguments)
        self.mpi_comm = Counting(self.mpi_comm)

    monkeypatch.setattr(MpiCommunicator, "__init__", start_counting)
    return counts


@pytest.mark.parametrize("name", ["gr_30_30", "mhd1280b"])
@pytest.mark.parametrize("method", ["cg", "pipelined"])
def test_real_matrix_matches_the_serial_solution(shared_matrix, name, method):
    A = shared_matrix(name)
    b = A @ noise((A.shape[0], 3))
    (x, result), serial = solve(A, b, method=method, kernels="tuned"), gpucg.solve(A, b, M="jacobi")
    assert (result.backend, result.method) == ("cpu/tuned", method)
    assert relative_residual(A, b, x) <= 1e-8
    assert_allclose(result.iterations, serial.iterations, atol=2)
    assert np.linalg.norm(A @ (x - serial.x)) <= 2e-8 * np.linalg.norm(b)


@pytest.mark.parametrize("split", ["uneven", "empty"])
@pytest.mark.parametrize("M", [None, "auto", "block-jacobi", "chebyshev", "fsai", "amg"])
def test_preconditioners_on_any_split(M, split):
    A, b = 1e80 * gpucg.gallery.diffusion((22, 20)), noise((440, 3))
    x, result = solve(A, b, split, M=M, rtol=1e-4, kernels="tuned")
    assert result.preconditioner == {None: "none", "auto": "jacobi"}.get(M, M)
    assert relative_residual(A, b, x) <= 1e-4


@pytest.mark.parametrize("options", [{}, {"precision": "mixed"}, {"history": True}], ids=str)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_dense_rows_in_other_precisions(dtype, options):
    A, b = definite(11, dtype), noise((11, 3), dtype)
    x, result = solve(A, b, "empty", kernels="portable", **options)
    assert (x.dtype, result.converged) == (dtype, True)
    assert_allclose(
        result.residual_norm, np.linalg.norm(b - A.astype(complex) @ x, axis=0), rtol=1e-3, atol=1e-14
    )


@pytest.mark.parametrize(("method", "reductions", "exchanges"), [("cg", 2, 1), ("pipelined", 1, 2)])
def test_traffic_per_iteration(traffic, method, reductions, exchanges):
    A, b, counts = gpucg.gallery.poisson((40, 7)), noise((280, 5)), []
    for maxiter in (5, 15):
        traffic.clear()
        solve(A, b, method=method, maxiter=maxiter, kernels="tuned")
        counts.append(traffic.copy())
    messages = 10 * exchanges * ((RANK > 0) + (not LAST))
    assert counts[1] - counts[0] == +Counter(
        Iallreduce=10 * reductions, Isend=messages, Irecv=messages, numbers=35 * messages
    )


def test_trouble_on_one_rank_gives_one_status():
    b = noise((12, 3))
    b[11, 0], b[:, 1] = np.nan, 0
    assert_array_equal(solve(tridiagonal(12), b)[1].status, [Status.NON_FINITE, 0, 0])
    result = solve(scipy.sparse.diags_array(np.arange(10.5, -1, -1), format="csr"), np.eye(12)[11], M="fsai")[
        1
    ]
    assert (result.status, result.preconditioner) == (Status.NOT_POSITIVE_DEFINITE, "jacobi")


def test_callback_on_one_rank_stops_all():
    def watch(state):
        if LAST and state.iteration == 3:
            raise StopIteration

    result = solve(tridiagonal(12), noise(12), callback=watch, progress=RANK == 0)[1]
    assert (result.status, result.iterations) == (Status.STOPPED, 3)


def test_nullspace_and_function_operator():
    A = tridiagonal(12)
    A[0, 0] = A[11, 11] = 1
    b = A @ noise(12)
    result = gpucg.solve(
        lambda V: rows(A) @ np.concatenate(COMM.allgather(V)), rows(b), nullspace=rows(np.ones(12)), comm=COMM
    )
    assert relative_residual(A, b, np.concatenate(COMM.allgather(result.x))) <= 1e-8


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"b": np.ones(99)}, ValueError),
        ({"b": "text"}, TypeError),
        ({"A": np.ones((2, 2, 2))}, ValueError),
        ({"A": np.ones((3, 99))}, ValueError),
        ({"A": rows(scipy.sparse.tril(tridiagonal(12), format="csr"))}, ValueError),
        ({"A": rows(tridiagonal(12) + scipy.sparse.eye_array(12, k=-11))}, ValueError),
        ({"x0": np.ones(99)}, ValueError),
        ({"rtol": -1}, ValueError),
        ({"M": "ilu"}, ValueError),
        ({"method": "block"}, ValueError),
        ({"device": "cuda:99"}, RuntimeError),
        ({"callback": lambda state: 1 / 0}, ZeroDivisionError),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_bad_argument_on_one_rank_raises_on_all(change, error):
    arguments = {"A": rows(tridiagonal(12)), "b": rows(np.ones(12)), "callback": lambda state: None}
    with pytest.raises(error):
        gpucg.solve(**arguments | (change if LAST else {}), comm=COMM)


def test_ranks_that_disagree_are_told_so():
    for change in [{"rtol": 1e-3}, {"M": None}, {"b": rows(np.ones((12, 2)))}] * (SIZE > 1):
        with pytest.raises(ValueError, match="disagree"):
            gpucg.solve(
                **{"A": rows(tridiagonal(12)), "b": rows(np.ones(12))} | (change if LAST else {}), comm=COMM
            )
    assert solve(tridiagonal(12), np.ones(12))[1].converged


@pytest.mark.parametrize("aware", [False, True])
def test_gpu_buffers(counting, monkeypatch, aware):
    """The halo is staged through the host, or handed to MPI as device arrays after a synchronisation."""
    import cupy

    A, b, seen, exchange = tridiagonal(12), noise((12, 2)), set(), MpiCommunicator.start_exchange

    def start_exchange(self, outgoing, *arguments):
        with counting() as counts:
            finish = exchange(self, outgoing, *arguments)
        seen.add((counts.bytes_to_host > 0, counts.synchronizations > 0))
        return finish

    # The stand-in's device memory can be read from the host, so any MPI is CUDA-aware there.
    monkeypatch.setenv("GPUCG_CUDA_AWARE_MPI", str(int(aware)))
    monkeypatch.setattr(MpiCommunicator, "start_exchange", start_exchange)
    with cupy.cuda.Device(0):
        device = gpucg.distributed.local_device(COMM)
        backend = gpucg.get_backend(device)
        result = gpucg.solve(backend.asarray(rows(A)), backend.asarray(rows(b)), comm=COMM)
    assert (device, result.backend) == (f"cuda:{RANK % 2}", "cuda/tuned")
    assert seen == {(not aware, True)} or SIZE == 1
    assert relative_residual(A, b, np.concatenate(COMM.allgather(backend.to_numpy(result.x)))) <= 1e-8


def test_scatter_and_gather():
    A, b = (tridiagonal(10).tocoo(), noise(10)) if RANK == 0 else (None, None)
    result = gpucg.solve(gpucg.distributed.scatter(A, COMM), gpucg.distributed.scatter(b, COMM), comm=COMM)
    x = gpucg.distributed.gather(result.x, COMM)
    assert relative_residual(A, b, x) <= 1e-8 if RANK == 0 else x is None
    with pytest.raises(TypeError, match="matrix is NoneType"):
        gpucg.distributed.scatter(None, COMM)


@pytest.mark.parametrize("split", ["uneven", "empty"])
@pytest.mark.parametrize("method", ["cg", "lbfgs"])
@pytest.mark.parametrize("bounds", [None, (0.8, 1.2)])
def test_minimize_a_sharded_x(method, split, bounds):
    weights = np.arange(1.0, 13)

    def parts(x, weights):
        return np.sum(weights * (np.exp(x) - 2 * x)), weights * (np.exp(x) - 2)

    def fun(x):
        value, gradient = parts(x, rows(weights, split))
        return COMM.allreduce(value), gradient

    result = gpucg.minimize(fun, rows(weights / 9, split), jac=True, bounds=bounds, method=method, comm=COMM)
    serial = gpucg.minimize(parts, weights / 9, args=weights, jac=True, bounds=bounds, method=method)
    assert result.iterations == serial.iterations
    assert_allclose(result.x, rows(serial.x, split), atol=1e-7)
    with pytest.raises(ValueError, match="gradient has shape"):
        gpucg.minimize(lambda x: (1.0, np.ones(2 + LAST)), np.ones(2), jac=True, comm=COMM)


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
def test_minimize_pickles_nothing_in_its_loop(traffic, method):
    weights, counts = rows(np.geomspace(1, 1e4, 60)), []
    for maxiter in (3, 13):
        traffic.clear()
        gpucg.minimize(
            lambda x: (COMM.allreduce(weights @ x**2 / 2), weights * x),
            np.ones(len(weights)),
            jac=True,
            bounds=(-1, 2),
            method=method,
            maxiter=maxiter,
            callback=lambda state: None,
            on_failure="ignore",
            comm=COMM,
        )
        counts.append(traffic.copy())
    assert set(counts[1] - counts[0]) == {"Allreduce", "Iallreduce"}


@pytest.mark.parametrize("split", ["uneven", "empty"])
def test_recycling_gains_as_in_one_process(split):
    A = with_inclusions(1e3)
    shared = gpucg.Solver(rows(A, split), M="jacobi", recycle=8, comm=COMM)
    loads = noise((A.shape[0], 6))
    first = shared.solve(rows(loads[:, 0], split), rtol=1e-10)
    for column in range(1, 6):
        shared.update(rows((1 + column) * A, split))
        later = shared.solve(rows(loads[:, column], split), rtol=1e-10)
    assert later.converged
    assert later.iterations < 0.8 * first.iterations
    combined = shared.solve(rows(loads.sum(axis=1), split))
    assert (combined.converged, combined.iterations) == (True, 0)


@pytest.mark.parametrize("method", ["cg", "pipelined"])
def test_ranks_buy_their_kernels_at_different_steps(monkeypatch, method):
    rent = 0.0301 / (5 + 10**6 * (RANK == 1) + 30 * RANK)
    monkeypatch.setattr("gpucg.linear.auto.renting.rent_of_step", lambda *_: rent)
    A = gpucg.gallery.diffusion((20, 20))
    b = noise((400, 7)) * [1, 0, 0, 0, 0, 1, 1]
    x, result = solve(A, b, M="jacobi", method=method)
    assert result.backend == ("cpu/portable" if RANK == 1 else "cpu/tuned")
    assert relative_residual(A, b[:, [0, 5, 6]], x[:, [0, 5, 6]]) <= 1e-8


@pytest.mark.parametrize("split", ["uneven", "empty"])
@pytest.mark.parametrize("seed", [0, 2])  # The first has so low a rank that its sketch needs QR.
def test_nystrom_serves_a_solve_and_a_determinant(split, seed):
    A = gaussian_kernel(150, seed) + 10.0 ** (seed - 5) * np.eye(150)
    b = noise((150, 16))
    x, result = solve(A, b, split, M="nystrom", rtol=1e-6)
    assert (result.converged, result.preconditioner) == (True, "nystrom")
    assert result.iterations.max() <= 2 + gpucg.solve(A, b, M="nystrom", rtol=1e-6).iterations.max()
    assert relative_residual(A, b, x) <= 1e-6

    def product(V):
        return rows(A, split) @ np.concatenate(COMM.allgather(V))

    for given in rows(A, split), product:
        value, error = gpucg.estimate_logdet(given, rows(b, split), comm=COMM)
        assert COMM.allgather((value, error)) == [(value, error)] * SIZE
        assert abs(value - gpucg.logdet(A)) < 4 * error
        assert error < gpucg.estimate_logdet(A, b, "jacobi").standard_error / 2


@pytest.mark.parametrize("split", ["uneven", "empty"])
@pytest.mark.parametrize("M", ["auto", None])
def test_an_estimate_of_the_determinant_matches_the_serial_one(split, M):
    A, z = 1e80 * gpucg.gallery.diffusion((14, 15)), noise((210, 9))
    found = gpucg.estimate_logdet(rows(A, split), rows(z, split), M, rtol=1e-7, comm=COMM)
    assert_allclose(found, gpucg.estimate_logdet(A, z, M, rtol=1e-7))
    with pytest.warns(gpucg.ConvergenceWarning):
        gpucg.estimate_logdet(rows(A, split), rows(z, split), M, maxiter=1, comm=COMM)


def test_what_needs_the_whole_matrix_is_refused():
    solver = gpucg.Solver(rows(gpucg.gallery.poisson(20)), comm=COMM)
    with pytest.raises(ValueError, match=r"comm does not allow; use gpucg\.estimate_logdet"):
        solver.logdet()
    with pytest.raises(ValueError, match="does not work with comm"):
        _ = solver.inverse
