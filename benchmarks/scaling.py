"""How each rung's time and memory grow at ten times the size, over how its arithmetic and storage do."""

import re
import tracemalloc
from functools import partial

import numpy as np

import gpucg
from benchmarks.harness import race, report, require

JACOBI_STEPS = 60
# The factor's ordering is named, so both sizes get one form.
FRONTS = gpucg.preconditioners.Cholesky("nested-dissection")
CASES = (
    ("Jacobi, 3-D, from the cache", "jacobi", (64, 64, 64), (138, 138, 138)),
    ("Jacobi, 3-D", "jacobi", (128, 128, 128), (276, 276, 276)),
    ("multigrid, 3-D, from the cache", "amg", (64, 64, 64), (138, 138, 138)),
    ("multigrid, 3-D", "amg", (100, 100, 100), (215, 215, 215)),
    ("multigrid, 2-D", "amg", (500, 500), (1581, 1581)),
    ("the factor, 2-D", FRONTS, (400, 400), (1265, 1265)),
    ("the factor, 3-D", FRONTS, (33, 33, 33), (71, 71, 71)),
)
FLOPS_OF_ENTRY = 120  # Writing an entry of the factor and sweeping it twice takes as long.


def _numbers(pattern, text):
    return [float(found.replace(",", "")) for found in re.findall(pattern, text)]


def _arithmetic_and_storage(A, M, steps):
    """In units that suit the rung, since only ratios count. A Solver tells the sizes."""
    if M == "jacobi":
        return steps * A.nnz, A.nnz
    description = repr(gpucg.Solver(A, M=M))
    if M == "amg":
        entries = sum(_numbers(r"rows, ([\d,]+) entries", description))
        return steps * entries, entries
    [flops], [entries] = _numbers(r"(\S+) flops", description), _numbers(r"([\d,]+) entries in", description)
    return flops + FLOPS_OF_ENTRY * entries, entries


def _measured(M, shape):
    """The seconds, the peak bytes, the arithmetic and the storage of one solve."""
    A = gpucg.gallery.diffusion(shape)
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    limits = {"maxiter": JACOBI_STEPS, "on_failure": "ignore"} if M == "jacobi" else {}
    solve = partial(gpucg.solve, A, b, M=M, kernels="tuned", **limits)
    [(seconds, result)] = race(solve, rounds=2)
    require(result.converged or result.iterations == JACOBI_STEPS, f"{M} on {shape}: {result.message}")
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak, *_arithmetic_and_storage(A, M, int(result.iterations))])


def scaling():
    for name, M, small, large in CASES:
        time, memory, arithmetic, storage = _measured(M, large) / _measured(M, small)
        detail = f"{time:.1f}× the time for {arithmetic:.1f}× the arithmetic"
        report(f"{name}: growth of time over arithmetic", time / arithmetic, 1, detail, at_most=True)
        detail = f"{memory:.1f}× the peak for {storage:.1f}× the entries"
        report(f"{name}: growth of memory over entries", memory / storage, 1, detail, at_most=True)


SECTIONS = [scaling]
