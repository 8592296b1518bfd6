"""One trial of a line search: whether it ends the search, and what to try next."""

import math

from gpucg.line_search import base
from gpucg.line_search.base import INFINITY, ZERO, Point
from gpucg.line_search.conditions import accepts_at_rounding_level, check_conditions, next_trial
from gpucg.nonlinear.state import Evaluation, Problem, Settings
from gpucg.nonlinear.stopping import tolerance

_BENT_DECREASE, _BENT_CURVATURE = 1e-4, 0.9
_ROUNDING = 1e-11  # By which two kernels may differ about one sum.


def note_if_lowest(p: Problem, step: float, seen: Evaluation) -> None:
    if seen.value <= p.best_value:
        p.stalled_searches *= int(seen.value == p.best_value)
        p.lowest, p.best_step = True, step
        p.best_value, p.best_gradient_norm = seen.value, seen.gradient_norm


def ends_search(p: Problem, seen: Evaluation, s: Settings) -> bool:
    """If it does not, `p.trial` becomes the next step to try."""
    finite = math.isfinite(seen.value) and math.isfinite(seen.new)
    point = Point(p.trial, seen.value if finite else INFINITY, seen.new_slope)
    if finite:
        note_if_lowest(p, p.trial, seen)
    if p.ends_search:
        return True
    if p.trials == 0:
        base.open_bracket(p, p.value, seen.line_slope if seen.line_dd != 0 else seen.old_slope)
    is_bent = seen.dd < (1 - _ROUNDING) * seen.line_dd
    p.chord_slope = seen.old_slope if is_bent and seen.old_slope < 0 else p.origin_slope
    p.mismatch = p.mismatch or (not is_bent and base.contradicts_slope(p, point, s))
    accepted, too_long = check_conditions(p, point, s)
    if is_bent:  # The slope jumps at each kink, perhaps over all that the search would accept.
        falls = base.decreases(p, point, _BENT_DECREASE)
        accepted = accepted or (falls and point.slope >= _BENT_CURVATURE * p.origin_slope)
    elif accepted and s.conjugate and s.extends and base.shows_parabola(p, point, s):
        accepted, too_long = False, point.slope > 0  # A conjugate direction gains from exact steps.
    if not accepted and point.value <= p.value:
        accepted = seen.gradient_norm <= tolerance(p, seen.value, s) or point.value < p.unbounded_below
    if not (accepted and finite):
        base.narrow(p, point, too_long)
        accepted = accepts_at_rounding_level(p, point, s) and not p.mismatch
    if accepted and finite:
        return True
    p.trial = next_trial(p, s)
    if not (p.low_step < p.trial < p.high_step and p.origin_slope < 0) or base.is_exhausted(p, s):
        p.trial, p.ends_search = p.best_step if p.best_step > 0 else ZERO, True
    return False
