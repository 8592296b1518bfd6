"""Every way in which a minimisation ends by itself."""

import math

from gpucg.line_search.base import larger, lesser
from gpucg.nonlinear.state import Problem, Settings
from gpucg.status import RUNNING, Status

_RESOLVABLE = 1e3  # Times the default gtol: the coarsest gradient that differences may call zero.
CONVERGED, MAX_ITERATIONS, STAGNATED, NON_FINITE, LINE_SEARCH_FAILED, UNBOUNDED = (
    int(Status[name])
    for name in ("CONVERGED", "MAX_ITERATIONS", "STAGNATED", "NON_FINITE", "LINE_SEARCH_FAILED", "UNBOUNDED")
)


def tolerance(p: Problem, value: float, s: Settings) -> float:
    """For ‖g‖∞ where f is `value`.

    The default also asks the gradient to fall, since a small one may only mean that f is small; but it asks
    for nothing finer than differences can resolve.
    """
    if not s.is_relative:
        return p.gtol
    wanted = s.gtol * lesser(p.unit, p.first_gradient_norm)
    if s.resolution == 0:
        return wanted
    coarsest = s.gtol * larger(_RESOLVABLE * p.unit, p.first_gradient_norm)
    return lesser(larger(wanted, 4 * s.resolution * abs(value)), coarsest)


def ending(p: Problem, length: float, s: Settings) -> int:
    """The status after a search whose step had this `length`."""
    gtol = p.tolerance = tolerance(p, p.value, s)
    if p.iterations == 0 and not math.isfinite(p.value + p.gradient_norm + p.step_scale):
        return NON_FINITE
    if p.value < p.unbounded_below:
        return UNBOUNDED
    if p.gradient_norm <= gtol:
        return STAGNATED if s.resolution * abs(p.value) > gtol else CONVERGED
    if length < s.xtol or ((p.failed_searches > 1 or p.stalled_searches > 10) and p.gradient_norm <= p.gtol):
        return CONVERGED
    if p.iterations >= s.maxiter:
        return MAX_ITERATIONS
    if p.failed_searches > 1:
        return LINE_SEARCH_FAILED
    return STAGNATED if p.stalled_searches > 100 + 5 * min(s.size, 1000) else RUNNING
