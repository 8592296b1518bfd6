"""One trial of a line search: whether it ends the search, and what to try next."""

import math

from gpucg.kernels.protocol.minimization import Evaluation
from gpucg.line_search import bracket
from gpucg.line_search.arithmetic import INFINITY, ZERO, root
from gpucg.line_search.base import Verdict
from gpucg.nonlinear.state import Formulas, ProblemState, Settings
from gpucg.nonlinear.stopping import is_unbounded, tolerance

# On a line that bounds have bent, Wolfe's weak conditions with these constants are always enough.
_BENT_DECREASE = 1e-4
_BENT_CURVATURE = 0.9
_ROUNDING = 1e-11  # Two kernels may differ by this share about one sum.


def note_if_lowest(problem: ProblemState, step: float, seen: Evaluation) -> None:
    best = problem.best
    if seen.value < best.value:
        problem.progress.stalled_searches = problem.progress.idle_trials = 0
    if seen.value <= best.value:
        problem.move.is_lowest = True
        best.step = step
        best.value = seen.value
        best.gradient_norm = seen.gradient_norm


def is_clipped(seen: Evaluation) -> bool:
    """Bounds have bent the line, so the step is shorter than the direction asked."""
    return seen.dd < (1 - _ROUNDING) * seen.line_line


def ends_search(problem: ProblemState, seen: Evaluation, settings: Settings, formulas: Formulas) -> bool:
    """If the trial does not end it, `problem.search.step` becomes the next step to try."""
    search = problem.search
    line = search.line
    is_finite = math.isfinite(seen.value) and math.isfinite(seen.new_new)
    if is_finite:
        note_if_lowest(problem, search.step, seen)
    if search.has_failed:
        return True
    if line.trials == 0:
        slope = seen.line_slope if seen.line_line != 0 else seen.old_slope
        bracket.open_bracket(line, problem.iterate.value, slope)
    bracket.set_point(line.trial, search.step, seen.value if is_finite else INFINITY, seen.new_slope)

    verdict = _verdict(problem, seen, settings, formulas)
    if is_finite and (verdict.is_accepted or _ends_minimisation(problem, seen, settings)):
        return True
    bracket.narrow(line, verdict.is_too_long)
    # Once trials differ only in the last bits of x, rounding decides the slopes too.
    is_rounding = line.repeats > 0 and not search.saw_mismatch
    if is_finite and is_rounding and settings.line.accepts_level and bracket.is_level(line, settings.line):
        return True

    search.step = formulas.next_step(line, settings.line)
    is_sensible = line.low.step < search.step < line.high.step and line.origin.slope < 0
    if not is_sensible or bracket.is_exhausted(line, settings.line):
        search.step = problem.best.step if problem.best.step > 0 else ZERO
        search.has_failed = True
    return False


def _verdict(problem: ProblemState, seen: Evaluation, settings: Settings, formulas: Formulas) -> Verdict:
    """That of the search, amended for a bent line and for CG."""
    line = problem.search.line
    is_bent = is_clipped(seen)
    line.chord_slope = seen.old_slope if is_bent and seen.old_slope < 0 else line.origin.slope
    verdict = formulas.judge(line, settings.line)
    if is_bent:  # The slope jumps at each kink, perhaps over all that the search would accept.
        is_flat = line.trial.slope >= _BENT_CURVATURE * line.origin.slope
        is_enough = is_flat and bracket.decreases(line, _BENT_DECREASE)
        return Verdict(verdict.is_accepted or is_enough, verdict.is_too_long)
    if bracket.contradicts_slope(line, settings.line):
        problem.search.saw_mismatch = True
    wants_exact_step = settings.is_conjugate and settings.line.extends  # Exact steps keep d conjugate.
    if verdict.is_accepted and wants_exact_step and bracket.shows_parabola(line, settings.line):
        return Verdict(False, line.trial.slope > 0)
    return verdict


def _ends_minimisation(problem: ProblemState, seen: Evaluation, settings: Settings) -> bool:
    """Such a trial is taken whatever the search thinks of it."""
    if seen.value > problem.iterate.value:
        return False
    is_stationary = seen.gradient_norm <= tolerance(problem, seen.value, settings)
    return is_stationary or is_unbounded(problem, seen.value, problem.search.step * root(seen.dd), settings)
