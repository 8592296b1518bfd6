"""What each search accepts, and where it looks next."""

from gpucg.line_search.base import Bracket, Constants, Point, decreases, ends, is_level
from gpucg.line_search.interpolation import interpolated, safeguarded, secant

NAMES = ("armijo", "exact", "goldstein", "hager-zhang", "strong-wolfe", "wolfe")
ARMIJO, EXACT, GOLDSTEIN, HAGER_ZHANG, STRONG_WOLFE, WOLFE = range(len(NAMES))


def check_conditions(b: Bracket, trial: Point, c: Constants) -> tuple[bool, bool]:
    """Whether the trial is acceptable; and if not, whether it is too long rather than too short."""
    falls, bound = decreases(b, trial, c.c1), -c.c2 * b.origin_slope
    if c.search == HAGER_ZHANG:
        level = is_level(b, trial, c)
        falls = falls or (level and trial.slope <= (2 * c.c1 - 1) * b.origin_slope)
        return falls and abs(trial.slope) <= bound, not level or trial.slope > 0
    if c.search == ARMIJO:
        return falls, True
    if c.search == GOLDSTEIN:
        return falls and not decreases(b, trial, 1 - c.c1), not falls
    if c.search == EXACT:
        level = is_level(b, trial, c)
        pinned = b.high_step - b.low_step <= c.c2 * trial.step and b.high_slope > 0
        return level and (abs(trial.slope) <= bound or pinned), not level or trial.slope > 0
    flat = trial.slope >= -bound and (c.search == WOLFE or trial.slope <= bound)
    return falls and flat, not falls or trial.slope > 0


def accepts_at_rounding_level(b: Bracket, trial: Point, c: Constants) -> bool:
    """Once trials differ only in the last bits of x, rounding decides the slopes too."""
    return b.repeats > 0 and c.search == HAGER_ZHANG and is_level(b, trial, c)


def next_trial(b: Bracket, c: Constants) -> float:
    if c.search == ARMIJO:
        return c.shrink * b.high_step
    before, low, high = ends(b)
    if c.search == EXACT:
        return safeguarded(b, secant(low, high), secant(before, low))
    return safeguarded(b, *interpolated(before, low, high, c.eps))
