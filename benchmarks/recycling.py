"""A Solver that recycles, against a plain one that starts from the last x."""

import time

import numpy as np
import scipy.sparse

import gpucg
from benchmarks import sequences
from benchmarks.harness import race, report, require_solved
from tests.support.problems import noise, with_inclusions

RECYCLE = 20


def _steps(sequence, recycle, M="amg"):
    """The iterations and the seconds of each step. The seconds include any update."""
    A, b = next(sequence)
    solver = gpucg.Solver(A, M=M, recycle=recycle)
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


def _whole(make, M):
    """The seconds of a plain Solver and of one that recycles, over the whole sequence."""
    return np.sum(list(zip(_steps(make(), 0, M), _steps(make(), RECYCLE, M), strict=True)), axis=0)[:, 1]


def recycling_losses():
    grid = gpucg.gallery.poisson((75, 75))
    shifted = gpucg.gallery.poisson((300, 300)) + 4 * scipy.sparse.eye_array(90_000)
    losses = []
    for work, make, M in (
        ("60 heat steps, 20³", lambda: sequences.heat_steps(20), "auto"),
        ("60 heat steps, 32³", lambda: sequences.heat_steps(32), "amg"),
        ("60 short heat steps, 32³", lambda: sequences.heat_steps(32, courant=0.2), "auto"),
        ("40 unrelated loads, 75²", lambda: sequences.unrelated_loads(grid, 40), "auto"),
        ("40 unrelated loads, 75²", lambda: sequences.unrelated_loads(grid, 40), "jacobi"),
        ("40 unrelated loads, 300² and shifted", lambda: sequences.unrelated_loads(shifted, 40), "auto"),
        ("topology optimisation, 120 × 40", lambda: sequences.topology_steps(120, 40), "auto"),
        ("topology optimisation, 120 × 40", lambda: sequences.topology_steps(120, 40), "amg"),
    ):
        plain, recycled = np.min([_whole(make, M) for _ in range(3)], axis=0)
        losses.append(recycled / plain)
        report(f"{work}, M={M!r}: time against a plain Solver", losses[-1])
    report("recycling: the worst time against a plain Solver", max(losses), 1.15, at_most=True)


def deflation():
    A = with_inclusions(1e3, side=198, period=66)
    weights = 1 / A.diagonal()[:, None]
    loads = noise((20, A.shape[0]))

    def solve_all(recycle):
        solver = gpucg.Solver(lambda V: A @ V, M=lambda V: weights * V, recycle=recycle)
        return np.array([solver.solve(b).x for b in loads])

    (plain, _), (recycled, x) = race(lambda: solve_all(0), lambda: solve_all(RECYCLE), rounds=1)
    require_solved(A, loads.T, x.T)
    report("20 unrelated loads on a function with stiff islands: speed", plain / recycled, 1.3)


SECTIONS = [recycling, recycling_losses, deflation]
