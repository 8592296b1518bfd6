"""What every search knows about its line φ(α) = f(x + α d), and the tests that several searches share.

These rules, like those of `gpucg.nonlinear`, decide for one problem. Python runs them on plain objects, and
for a large batch Numba compiles them for records with the same fields.
"""

from gpucg.line_search.arithmetic import INFINITY, ZERO

_MOST_TRIALS = 100
_MOST_REPEATS = 3
_STEADY_SLOPE = 0.01  # A slope is steady if it has changed by less than this share.
_EXPLICABLE_RISE = 1000  # Times the expected fall. A greater rise is a wall in f, and not a wrong gradient.
_PARABOLIC = 1e-4  # The cubic term of a parabola is at most this share of the linear one.


class Point:
    step: float  # α
    value: float  # φ(α), or infinity if it or the slope is not finite.
    slope: float  # φ′(α)


class Bracket:
    """An acceptable step lies between `low` and `high`, which is at infinity until a trial is too long."""

    origin: Point
    low: Point
    high: Point
    earlier_low: Point
    trial: Point
    chord_slope: float  # φ′(0) towards the trial. It differs from the origin's only if bounds bend the line.
    trials: int
    repeats: int  # How many trials gave the same value and slope as an end.
    last_width: float
    older_width: float


class Constants:
    c1: float  # The constant of sufficient decrease.
    c2: float  # The constant of the curvature condition.
    shrink: float
    noise: float  # The relative error to expect in f.
    eps: float  # The rounding unit.
    root_eps: float
    extends: bool  # The search can lengthen a step that is too short.
    accepts_level: bool  # Once rounding decides the slopes, the search accepts any point where f is level.


def set_point(point: Point, step: float, value: float, slope: float) -> None:
    point.step = step
    point.value = value
    point.slope = slope


def open_bracket(line: Bracket, value: float, slope: float) -> None:
    set_point(line.origin, ZERO, value, slope)
    set_point(line.low, ZERO, value, slope)
    set_point(line.high, INFINITY, INFINITY, INFINITY)
    line.chord_slope = slope
    line.last_width = INFINITY
    line.older_width = INFINITY
    line.repeats = 0


def narrow(line: Bracket, is_too_long: bool) -> None:
    """The trial replaces one end."""
    trial = line.trial
    if (_look_alike(trial, line.low) or _look_alike(trial, line.high)) and line.high.step < 10 * trial.step:
        line.repeats += 1
    line.trials += 1
    line.older_width = line.last_width
    line.last_width = line.high.step - line.low.step
    if is_too_long:
        set_point(line.high, trial.step, trial.value, trial.slope)
    else:
        set_point(line.earlier_low, line.low.step, line.low.value, line.low.slope)
        set_point(line.low, trial.step, trial.value, trial.slope)


def _look_alike(a: Point, b: Point) -> bool:
    return a.value == b.value and a.slope == b.slope


def is_exhausted(line: Bracket, constants: Constants) -> bool:
    """The bracket has closed, or its steps no longer change x."""
    is_closed = line.high.step - line.low.step <= constants.eps * line.low.step
    return is_closed or line.repeats >= _MOST_REPEATS or line.trials >= _MOST_TRIALS


def decreases(line: Bracket, fraction: float) -> bool:
    """Armijo's condition. As a difference, it cannot be met by rounding the right side away."""
    return line.trial.value - line.origin.value <= fraction * line.trial.step * line.chord_slope


def is_level(line: Bracket, constants: Constants) -> bool:
    """f has not risen by more than its noise."""
    return line.trial.value - line.origin.value <= constants.noise * abs(line.origin.value)


def contradicts_slope(line: Bracket, constants: Constants) -> bool:
    """f has risen, although the slope is steady and negative."""
    origin = line.origin
    trial = line.trial
    rise = trial.value - origin.value
    is_significant = rise > constants.root_eps * abs(origin.value) / 2
    is_moderate = rise < -_EXPLICABLE_RISE * trial.step * origin.slope
    is_steady = abs(trial.slope - origin.slope) <= -_STEADY_SLOPE * origin.slope
    return is_significant and is_moderate and is_steady


def shows_parabola(line: Bracket, constants: Constants) -> bool:
    """The first trial shows a parabola, whose minimiser one more trial would hit."""
    origin = line.origin
    trial = line.trial
    if line.trials > 0 or not abs(trial.slope) > constants.root_eps * -origin.slope:
        return False
    cubic_term = (trial.slope + origin.slope) * trial.step - 2 * (trial.value - origin.value)
    rounding = 100 * constants.eps * abs(origin.value)
    return abs(cubic_term) <= _PARABOLIC * -origin.slope * trial.step + rounding
