"""The default's time over that of the best of "jacobi", "amg" and "cholesky", set-up included."""

import contextlib
import signal
import time

import numpy as np
import scipy.sparse as sp

import gpucg
from benchmarks.choice_workloads import CHOICES
from benchmarks.hard_workloads import HARD
from benchmarks.harness import geometric_mean, report, require
from benchmarks.workloads import WORKLOADS, load, stored
from gpucg.forking import COMPILING
from tests.support.problems import noise, plate, shuffled

NAMED = "cholesky", "amg", "jacobi"
ROUNDS = 2
PATIENCE = 1.3  # A named M is stopped at this multiple of the best time so far.


class _Stopped(Exception):
    pass


@contextlib.contextmanager
def _time_limit(seconds):
    def stop(*_):
        if COMPILING._is_owned():  # Compiling does not count.
            signal.setitimer(signal.ITIMER_REAL, seconds)
        else:
            raise _Stopped

    handler = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)


def timed(A, B, M, limit=1e6, **options):
    """The best seconds and the last result, or None if it is stopped or does not fit."""
    seconds = []
    with contextlib.suppress(_Stopped, MemoryError, ValueError):
        for _ in range(ROUNDS):
            with _time_limit(limit):
                start = time.perf_counter()
                result = gpucg.solve(A, B, M=M, on_failure="ignore", **options)
                seconds.append(time.perf_counter() - start)
    return (min(seconds), result) if seconds else None


def best_named(A, B, default_seconds, default, **options):
    """The seconds and the name. If all are stopped, the limit stands in for them, which overstates regret."""
    best = PATIENCE * default_seconds, "none"
    for M in sorted(NAMED, key=lambda name: not default.preconditioner.endswith(name)):
        found = timed(A, B, M, PATIENCE * min(best[0], default_seconds), **options)
        if found and (found[1].converged or found[1].residual_norm.max() <= 3 * default.residual_norm.max()):
            require(default.converged or not found[1].converged, f"only M={M!r} has converged")
            best = min(best, (found[0], M))
    return best


def regret_of(work, A, B, **options):
    seconds, result = timed(A, B, "auto", **options)
    best, name = best_named(A, B, seconds, result, **options)
    report(work, seconds / best, None, f"{seconds:.3g} s by {result.preconditioner}; {best:.3g} s by {name}")
    return seconds / best


def regret():
    regrets = {1: [], 16: []}
    for name, make in (WORKLOADS | HARD | CHOICES).items():
        A, B = load(stored(name, make))
        for columns, found in regrets.items():
            found.append(regret_of(f"{name}, k = {columns}", A, np.ascontiguousarray(B[:, :columns])))
    for columns, found in regrets.items():
        report(f"regret, k = {columns}: geometric mean", geometric_mean(found), 1.2, at_most=True)
        report(f"regret, k = {columns}: the worst", max(found), 2, at_most=True)


def _with_stored_zeros(A, pairs=20_000):
    entries = A.tocoo()
    i, j = np.random.default_rng(0).integers(A.shape[0], size=(2, pairs))
    places = np.r_[entries.row, i, j], np.r_[entries.col, j, i]
    return sp.csr_array((np.r_[entries.data, np.zeros(2 * pairs)], places), A.shape)


def _inpainting(side=400, hole=150):
    is_inside = np.zeros((side, side))
    is_inside[100 : 100 + hole, 100 : 100 + hole] = 1
    inside = sp.diags_array(is_inside.ravel())
    A = sp.csr_array(inside @ plate(side) @ inside + sp.diags_array(1 - is_inside.ravel()))
    A.eliminate_zeros()
    return A


def _tied_chain(n=30_000, nodes=200, links=1200):
    ends = np.repeat(np.arange(nodes), links), np.random.default_rng(0).integers(n, size=nodes * links)
    ties = sp.coo_array((np.ones(nodes * links), ends), (nodes, n))
    W = sp.block_array([[sp.eye_array(n, k=1), None], [ties, sp.coo_array((nodes, nodes))]])
    return sp.csr_array(sp.csgraph.laplacian(W + W.T) + 1e-3 * sp.eye_array(n + nodes))


def awkward_inputs():
    """Each has a name, A, b and options."""
    for shape in (400, 400), (60, 60, 60):
        A = gpucg.gallery.diffusion(shape)
        size = " × ".join(map(str, shape))
        for load_name, b in ("rough", noise(A.shape[0])), ("smooth", np.ones(A.shape[0])):
            for rtol in 0.1, 1e-2, 1e-4, 1e-10 if load_name == "smooth" else 1e-12:
                yield f"{size} diffusion, a {load_name} load, rtol = {rtol:g}", A, b, {"rtol": rtol}
        x = noise(A.shape[0])
        yield f"{size} diffusion, a good x0", A, A @ x, {"x0": x + 1e-7 * noise(len(x), seed=1)}
    A = sp.block_diag([gpucg.gallery.poisson(15_000), sp.eye_array(20_000)], "csr")
    yield "a chain beside identity rows", A, noise(35_000), {"rtol": 1e-6}
    yield "inpainting", _inpainting(), noise(400**2), {"rtol": 1e-6}
    A = shuffled(plate(150))
    yield "an easy column first", A, np.c_[A @ (A @ (A @ noise(22_500))), noise(22_500)], {"rtol": 1e-6}
    stack = [
        sp.csr_array(plate(60) + (1e4 if member < 20 else 0) * sp.eye_array(3600)) for member in range(40)
    ]
    yield "easy matrices first", stack, noise((40, 3600, 1)), {}
    yield "a chain with ties", _tied_chain(), noise(30_200), {}


def awkward():
    regrets = [regret_of(work, A, b, **options) for work, A, b, options in awkward_inputs()]
    report("regret on awkward inputs: the worst", max(regrets), 3, at_most=True)
    A, b = plate(200), noise(40_000)
    padded, plain = (timed(matrix, b, "auto", rtol=1e-6)[0] for matrix in (_with_stored_zeros(A), A))
    report("a plate with 20,000 pairs of stored zeros: time against none", padded / plain, 1.5, at_most=True)


SECTIONS = [regret, awkward]
