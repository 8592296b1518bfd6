"""Every way in which a minimisation ends by itself."""

import math

from gpucg.line_search.arithmetic import larger, lesser
from gpucg.nonlinear.state import ProblemState, Settings
from gpucg.status import RUNNING, Status

# Numba needs plain numbers.
CONVERGED = int(Status.CONVERGED)
MAX_ITERATIONS = int(Status.MAX_ITERATIONS)
STAGNATED = int(Status.STAGNATED)
NON_FINITE = int(Status.NON_FINITE)
LINE_SEARCH_FAILED = int(Status.LINE_SEARCH_FAILED)
UNBOUNDED = int(Status.UNBOUNDED)

_COARSEST = 1e3  # Differences may never call a gradient zero that is this many times the default gtol.
_BRIEF_STALL = 10  # After so many searches without progress, the absolute gtol is enough.


def tolerance(problem: ProblemState, value: float, settings: Settings) -> float:
    """The tolerance for ‖g‖∞ where f is `value`.

    The default also asks the gradient to fall, since a small one may only mean that f is small; but it asks
    for nothing finer than differences can resolve.
    """
    if not settings.is_relative:
        return problem.goal.gtol
    unit = problem.goal.unit
    first_norm = problem.progress.first_gradient_norm
    wanted = settings.gtol * lesser(unit, first_norm)
    if settings.resolution == 0:
        return wanted
    resolvable = 4 * settings.resolution * abs(value)
    coarsest = settings.gtol * larger(_COARSEST * unit, first_norm)
    return lesser(larger(wanted, resolvable), coarsest)


def is_unbounded(problem: ProblemState, value: float, length: float, settings: Settings) -> bool:
    """f has fallen by more than its first scale explains.

    So does a peak that is climbed from far out on its tail. Therefore f must also be huge, or the step
    that led there must be.
    """
    if settings.is_enclosed or not value < problem.goal.unbounded_below:
        return False
    return length > problem.goal.far or value < -problem.goal.unit / (settings.line.eps * settings.line.eps)


def ending(problem: ProblemState, length: float, settings: Settings) -> int:
    """The status after a search whose step had this `length`."""
    iterate = problem.iterate
    progress = problem.progress
    gtol = tolerance(problem, iterate.value, settings)
    problem.goal.tolerance = gtol
    if progress.iterations == 0 and not math.isfinite(
        iterate.value + iterate.gradient_norm + iterate.step_scale
    ):
        return NON_FINITE
    if is_unbounded(problem, iterate.value, iterate.step_scale, settings):
        return UNBOUNDED
    if iterate.gradient_norm <= gtol:
        return STAGNATED if settings.resolution * abs(iterate.value) > gtol else CONVERGED
    keeps_failing = progress.failed_searches > 1
    has_stalled = progress.stalled_searches > _BRIEF_STALL or length < problem.goal.negligible_step
    is_stuck = keeps_failing or has_stalled
    if length < settings.xtol or (is_stuck and iterate.gradient_norm <= problem.goal.gtol):
        return CONVERGED
    if progress.iterations >= settings.maxiter:
        return MAX_ITERATIONS
    if keeps_failing:
        return LINE_SEARCH_FAILED
    patience = 100 + 5 * min(settings.size, 1000)
    return STAGNATED if progress.stalled_searches > patience else RUNNING
