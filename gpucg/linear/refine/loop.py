"""The outer loop that makes success true: recompute b − A x, and solve for a correction until it is small.

Residual replacement, mixed precision and every change of strategy are all this one loop.
"""

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.linear.auto.policy import Policy
from gpucg.linear.auto.strategy import Evidence, Strategy
from gpucg.linear.refine.rounds import Rounds
from gpucg.linear.refine.solution import Solution
from gpucg.status import Status

_NEAR = 4  # A residual within this factor of the tolerance is worth another try,
_MOST_NEAR_MISSES = 3  # but only so many times.
# An exact correction cannot be bettered, so another try only draws new rounding errors.
_NEAR_IF_EXACT = 1.1
_MOST_IF_EXACT = 1
_MOST_GROWTH = 1e3


def refine(solution: Solution, policy: Policy, rounds: Rounds) -> None:
    """Improve `solution` until every column has a status."""
    evidence = None
    tried = None  # The M that has had its substitution.
    while solution.is_running:
        solution.end(solution.iterations >= policy.maxiter, Status.MAX_ITERATIONS)
        if rounds.were_stopped:
            solution.end(True, Status.STOPPED)
        if evidence and solution.is_running:
            policy.review(solution.running, int(solution.iterations.max()), evidence)
        strategy = policy.strategy
        solution.end(solution.iterations >= policy.step_limit, Status.MAX_ITERATIONS)
        if not solution.is_running:
            break
        evidence = None
        if strategy.M is not tried and rounds.may_substitute(strategy):
            tried = strategy.M
            rounds.substitute(solution, strategy)
        else:
            evidence = rounds.correct(solution, policy)
        solution.confirm()
        if evidence and solution.is_running and not strategy.is_provisional:
            _end_failures(solution, evidence, strategy)


def has_diverged(solution: Solution, first: Block, first_norm: HostArray, size: int) -> HostArray:
    """Which columns have failed with an x that is worse than their `first` guess.

    If CG was only interrupted, a larger residual may still mean a smaller error. That is not so once it has
    taken n steps, or if the residual has exploded. After stagnation, the residual may be all rounding error.
    """
    is_unfinished = np.isin(solution.status, (Status.MAX_ITERATIONS, Status.STOPPED))
    is_unfinished &= (solution.iterations <= size) & (solution.norm < _MOST_GROWTH * first_norm)
    is_worse = (solution.status != Status.CONVERGED) & (solution.norm > first_norm) & ~is_unfinished
    is_in_doubt = is_worse & (solution.status == Status.STAGNATED)
    if is_in_doubt.any():
        is_worse &= ~(is_in_doubt & solution.equations.is_surely_nearer(solution.x, first))
    return np.asarray(is_worse)


def _end_failures(solution: Solution, evidence: Evidence, strategy: Strategy) -> None:
    solution.end(evidence.broke_down, evidence.ending)
    solution.end(~np.isfinite(evidence.norm_after), Status.NON_FINITE)
    solution.near_misses += evidence.stalled
    is_exact = strategy.M.operator and strategy.M.operator.is_exact
    is_far = solution.norm > (_NEAR_IF_EXACT if is_exact else _NEAR) * solution.equations.tolerance
    is_hopeless = is_far | (solution.near_misses > (_MOST_IF_EXACT if is_exact else _MOST_NEAR_MISSES))
    solution.end(evidence.stalled & is_hopeless, Status.STAGNATED)
