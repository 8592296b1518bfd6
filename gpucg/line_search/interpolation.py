"""Choosing the next trial from what is known about φ."""

import math

from gpucg.line_search.base import Bracket, Point, larger, lesser, root

_GROWTH = 4.0


def secant(a: Point, b: Point) -> float:
    """Where φ′ would vanish if it were linear."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def cubic(a: Point, b: Point, eps: float) -> float:
    """The minimiser of the cubic through both points; the secant step if the values cannot tell more."""
    width = b.step - a.step
    bend = a.slope + b.slope - 2 * (b.value - a.value) / width  # Zero for a parabola.
    if not abs(bend * width) > 1000 * eps * abs(a.value):
        return secant(a, b)
    middle = 1.5 * bend - (a.slope + b.slope) / 2
    scale = abs(middle) + abs(a.slope) + abs(b.slope)
    radical = scale * root(middle / scale * (middle / scale) - a.slope / scale * (b.slope / scale))
    # Two forms of one root, each free of cancellation on its side.
    lean = middle + a.slope
    return a.step + width * ((lean + radical) / (3 * bend) if lean > 0 else a.slope / (lean - radical))


def interpolated(before: Point, low: Point, high: Point, eps: float) -> tuple[float, float]:
    """A step inside the bracket, and one beyond `low`. Only the one that can serve is worked out."""
    if not math.isfinite(high.step):
        beyond = cubic(before, low, eps)
        return high.step, beyond if beyond > low.step else secant(before, low)
    inside, width, rise = cubic(low, high, eps), high.step - low.step, high.value - low.value
    # A cubic overshoots when φ has shot up, so then lean towards the parabola through both values.
    if rise > -3 * width * low.slope and rise > 1000 * eps * abs(low.value):
        parabola = low.step + width / (2 - 2 * rise / (width * low.slope))
        if parabola < inside:
            inside = root((inside - low.step) * (parabola - low.step)) + low.step
    return inside, high.step


def safeguarded(b: Bracket, inside: float, beyond: float) -> float:
    """`inside` if there is a bracket and otherwise `beyond`, unless they promise too little progress."""
    low, high = b.low_step, b.high_step
    if not math.isfinite(high):
        reach = low * math.pow(_GROWTH, float(b.trials))
        beyond = lesser(beyond, 250 * reach) if beyond > low else reach
        # After a few timid extrapolations, insist on real growth.
        return larger(beyond, 2 * low) if b.trials > 2 else beyond
    if not math.isfinite(b.high_value):
        if not low > 0:
            return high / math.pow(10.0, float(b.trials))
    elif low < inside < high and not high - low > 0.66 * b.older_width:
        return inside
    # Bisect the exponent when the ends are orders of magnitude apart.
    return root(low) * root(high) if low > 0 and high > 10 * low else low + (high - low) / 2
