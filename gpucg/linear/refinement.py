"""The outer loop that makes success true: recompute b − A x, and solve for a correction until it is small.

Residual replacement, mixed precision and every change of strategy are all this one loop.
"""

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.linear.auto import Auto
from gpucg.linear.equations import Solution
from gpucg.linear.rounds import Rounds
from gpucg.linear.strategy import Evidence, Strategy
from gpucg.status import Status

_NEAR = 4  # A residual within this factor of the tolerance is worth another try,
_MOST_NEAR_MISSES = 3  # but only so many times.
# An exact correction cannot be bettered, so another try only draws new rounding errors.
_NEAR_IF_EXACT = 1.1
_MOST_IF_EXACT = 1
_MOST_GROWTH = 1e3


def refine(solution: Solution, auto: Auto, rounds: Rounds) -> None:
    """Improve `solution` until every column has a status."""
    evidence = None
    while solution.is_running:
        solution.end(solution.iterations >= auto.maxiter, Status.MAX_ITERATIONS)
        if rounds.were_stopped:
            solution.end(True, Status.STOPPED)
        if not solution.is_running:
            break
        strategy = auto.next_strategy(solution, evidence)
        evidence = rounds.correct(solution, auto)
        solution.confirm()
        if solution.is_running and not strategy.is_provisional:
            _end_failures(solution, evidence, strategy)


def has_diverged(solution: Solution, first_norm: HostArray, size: int) -> HostArray:
    """Which columns have failed with an x that is worse than their start.

    If CG was only interrupted, a larger residual may still mean a smaller error. That is not so once it has
    taken n steps, or if the residual has exploded.
    """
    is_unfinished = np.isin(solution.status, (Status.MAX_ITERATIONS, Status.STOPPED))
    is_unfinished &= (solution.iterations <= size) & (solution.norm < _MOST_GROWTH * first_norm)
    return np.asarray((solution.status != Status.CONVERGED) & (solution.norm > first_norm) & ~is_unfinished)


def _end_failures(solution: Solution, evidence: Evidence, strategy: Strategy) -> None:
    solution.end(evidence.broke_down, evidence.ending)
    solution.end(~np.isfinite(evidence.norm_after), Status.NON_FINITE)
    solution.near_misses += evidence.stalled
    is_exact = strategy.M.operator and strategy.M.operator.is_exact
    is_far = solution.norm > (_NEAR_IF_EXACT if is_exact else _NEAR) * solution.equations.tolerance
    is_hopeless = is_far | (solution.near_misses > (_MOST_IF_EXACT if is_exact else _MOST_NEAR_MISSES))
    solution.end(evidence.stalled & is_hopeless, Status.STAGNATED)
