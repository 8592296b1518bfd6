"""A Solver that recycles, against a plain one that starts from the last x."""

import time

import numpy as np

import gpucg
from benchmarks import sequences
from benchmarks.harness import report, require_solved

RECYCLE = 20


def _steps(sequence, recycle):
    """The iterations and the seconds of each step. The seconds include any update."""
    A, b = next(sequence)
    solver = gpucg.Solver(A, M="amg", recycle=recycle)
    changed = x = None
    while True:
        start = time.perf_counter()
        if changed is not None:
            A = changed
            solver.update(A)
        result = solver.solve(b, x0=None if recycle else x)
        yield result.iterations, time.perf_counter() - start
        x = result.x
        require_solved(A, b[:, None], x[:, None])
        try:
            changed, b = sequence.send(x)
        except StopIteration:
            return


def _second_half(make):
    """The two Solvers take turns, so they share the noise."""
    figures = list(zip(_steps(make(), 0), _steps(make(), RECYCLE), strict=True))
    return np.mean(figures[len(figures) // 2 :], axis=0)


def compare(work, make, fewer=None, faster=None):
    (plain_steps, plain_seconds), (steps, seconds) = np.min([_second_half(make) for _ in range(2)], axis=0)
    report(f"{work}: fewer iterations", plain_steps / steps, fewer, f"{plain_steps:.1f} → {steps:.1f}")
    detail = f"{1e3 * plain_seconds:.0f} → {1e3 * seconds:.0f} ms"
    report(f"{work}: speed", plain_seconds / seconds, faster, detail)


def recycling():
    compare("60 heat steps, 64³", sequences.heat_steps, fewer=2.5, faster=1.7)
    compare("16 unrelated loads on the beam", sequences.beam_loads, faster=1.5)
    compare("30 steps of topology optimisation", sequences.topology_steps, fewer=1.7)
    compare("40 unrelated loads on a Laplacian", sequences.laplacian_loads, faster=round(1 / 1.15, 2))


SECTIONS = [recycling]
