"""Choosing the next trial from what is known about φ."""

import math

from gpucg.line_search.arithmetic import larger, lesser, root
from gpucg.line_search.bracket import Bracket, Constants, Point

_GROWTH = 4.0  # Without a bracket, the step grows by this factor for each trial so far.
_MOST_EXTRAPOLATION = 250  # Times that growth.
_TIMID_TRIALS = 2  # After these, an extrapolation must at least double the step.
_LEAST_NARROWING = 0.66  # Two trials must narrow the bracket to this share, as Moré and Thuente ask.
_ROUNDINGS = 1000  # A difference of values tells something only if it exceeds so many rounding errors.


def secant(a: Point, b: Point) -> float:
    """Where φ′ would vanish if it were linear."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def cubic(a: Point, b: Point, eps: float) -> float:
    """The minimiser of the cubic through both points; the secant step if the values cannot tell more."""
    width = b.step - a.step
    bend = a.slope + b.slope - 2 * (b.value - a.value) / width  # This is zero for a parabola.
    if not abs(bend * width) > _ROUNDINGS * eps * abs(a.value):
        return secant(a, b)
    middle = 1.5 * bend - (a.slope + b.slope) / 2
    scale = abs(middle) + abs(a.slope) + abs(b.slope)
    radical = scale * root(middle / scale * (middle / scale) - a.slope / scale * (b.slope / scale))
    # These are two forms of one root, each free of cancellation on its side.
    lean = middle + a.slope
    fraction = (lean + radical) / (3 * bend) if lean > 0 else a.slope / (lean - radical)
    return a.step + width * fraction


def next_by_interpolation(line: Bracket, constants: Constants) -> float:
    if math.isfinite(line.high.step):
        return safeguarded_inside(line, _interpolated(line.low, line.high, constants.eps))
    step = cubic(line.earlier_low, line.low, constants.eps)
    if not step > line.low.step:
        step = secant(line.earlier_low, line.low)
    return safeguarded_beyond(line, step)


def _interpolated(low: Point, high: Point, eps: float) -> float:
    """A cubic overshoots when φ has shot up, so then this leans towards the parabola through both values."""
    step = cubic(low, high, eps)
    width = high.step - low.step
    rise = high.value - low.value
    if rise > -3 * width * low.slope and rise > _ROUNDINGS * eps * abs(low.value):
        parabola = low.step + width / (2 - 2 * rise / (width * low.slope))
        if parabola < step:
            return root((step - low.step) * (parabola - low.step)) + low.step
    return step


def safeguarded_beyond(line: Bracket, step: float) -> float:
    """There is no bracket yet, so `step` must go beyond the low end, and not absurdly far."""
    low = line.low.step
    reach = low * math.pow(_GROWTH, float(line.trials))
    chosen = lesser(step, _MOST_EXTRAPOLATION * reach) if step > low else reach
    return larger(chosen, 2 * low) if line.trials > _TIMID_TRIALS else chosen


def safeguarded_inside(line: Bracket, step: float) -> float:
    """`step`, unless it is outside the bracket or the bracket narrows too slowly."""
    low = line.low.step
    high = line.high.step
    if not math.isfinite(line.high.value):
        if not low > 0:
            return high / math.pow(10.0, float(line.trials))
    elif low < step < high and not high - low > _LEAST_NARROWING * line.older_width:
        return step
    if low > 0 and high > 10 * low:  # The ends are orders of magnitude apart, so bisect the exponent.
        return root(low) * root(high)
    return low + (high - low) / 2
