"""What every search knows about its line.

The rules here and in `gpucg.nonlinear` decide for one problem. Python runs them on plain objects, and for a
large batch Numba compiles them for records. Their numbers are NumPy's, which divide by zero without raising.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from gpucg.arguments import check_number

ZERO, ONE, INFINITY, NAN = map(np.float64, (0, 1, np.inf, np.nan))
_MOST_TRIALS = 100


def root(value: float) -> float:
    return ONE * math.sqrt(value) if value >= 0 else NAN


def larger(a: float, b: float) -> float:
    """It is `a` if either is NaN."""
    return b if b > a else a


def lesser(a: float, b: float) -> float:
    return b if b < a else a


class Point(NamedTuple):
    step: float  # α
    value: float  # φ(α); infinite if it or the slope is not finite.
    slope: float  # φ′(α)


class Constants:
    search: int
    c1: float  # Of sufficient decrease.
    c2: float  # Of curvature.
    shrink: float
    noise: float  # The relative error to expect in f.
    eps: float  # The rounding unit.
    root_eps: float


class Bracket:
    """An acceptable step lies beyond `low`, and before `high`, which is at infinity until one is too long."""

    origin_value: float
    origin_slope: float
    chord_slope: float  # At the origin, towards the trial. It is `origin_slope` unless bounds bend the line.
    low_step: float
    low_value: float
    low_slope: float
    before_step: float  # What `low` was last.
    before_value: float
    before_slope: float
    high_step: float
    high_value: float
    high_slope: float
    trials: int
    repeats: int  # Trials that gave the same value and slope as an end.
    last_width: float
    older_width: float


def ends(b: Bracket) -> tuple[Point, Point, Point]:
    return (
        Point(b.before_step, b.before_value, b.before_slope),
        Point(b.low_step, b.low_value, b.low_slope),
        Point(b.high_step, b.high_value, b.high_slope),
    )


def open_bracket(b: Bracket, value: float, slope: float) -> None:
    b.origin_value = b.low_value = value
    b.origin_slope = b.low_slope = b.chord_slope = slope
    b.high_step = b.high_value = b.high_slope = b.last_width = b.older_width = INFINITY
    b.low_step, b.repeats = ZERO, 0


def narrow(b: Bracket, trial: Point, too_long: bool) -> None:
    step, value, slope = trial
    if (value == b.low_value and slope == b.low_slope) or (value == b.high_value and slope == b.high_slope):
        b.repeats += int(b.high_step < 10 * step)
    b.trials, b.older_width, b.last_width = b.trials + 1, b.last_width, b.high_step - b.low_step
    if too_long:
        b.high_step, b.high_value, b.high_slope = step, value, slope
    else:
        b.before_step, b.before_value, b.before_slope = b.low_step, b.low_value, b.low_slope
        b.low_step, b.low_value, b.low_slope = step, value, slope


def contradicts_slope(b: Bracket, trial: Point, c: Constants) -> bool:
    """f has risen, although the slope is steady and negative."""
    rise = trial.value - b.origin_value
    significant = c.root_eps * abs(b.origin_value) / 2 < rise < -1000 * trial.step * b.origin_slope
    return significant and abs(trial.slope - b.origin_slope) <= -0.01 * b.origin_slope


def is_exhausted(b: Bracket, c: Constants) -> bool:
    """The bracket has closed, or its steps no longer change x."""
    return b.high_step - b.low_step <= c.eps * b.low_step or b.repeats >= 3 or b.trials >= _MOST_TRIALS


def decreases(b: Bracket, trial: Point, fraction: float) -> bool:
    """Armijo's condition. As a difference, it cannot be met by rounding the right side away."""
    return trial.value - b.origin_value <= fraction * trial.step * b.chord_slope


def is_level(b: Bracket, trial: Point, c: Constants) -> bool:
    """f has not risen by more than its noise."""
    return trial.value - b.origin_value <= c.noise * abs(b.origin_value)


def shows_parabola(b: Bracket, trial: Point, c: Constants) -> bool:
    """The first trial shows a parabola, whose minimiser one more trial would hit."""
    if b.trials > 0 or not abs(trial.slope) > c.root_eps * -b.origin_slope:
        return False
    bend = (trial.slope + b.origin_slope) * trial.step - 2 * (trial.value - b.origin_value)
    return abs(bend) <= 1e-4 * -b.origin_slope * trial.step + 100 * c.eps * abs(b.origin_value)


class LineSearch:
    name: ClassVar[str]
    extends: ClassVar[bool] = True  # It can lengthen a step that is too short.

    def constants(self, eps: float, curvature: float) -> dict[str, float]:
        """Those that it sets of `Constants`, where `curvature` is the c₂ that suits the method."""
        raise NotImplementedError

    def _accept_fraction(self, name: str, above: float = 0.0, below: float = 1.0) -> None:
        value = getattr(self, name)
        if (number := check_number(name, value, above, below)) == above:
            raise ValueError(f"{name} is {value!r}; it must lie strictly between {above:g} and {below:g}.")
        object.__setattr__(self, name, number)
