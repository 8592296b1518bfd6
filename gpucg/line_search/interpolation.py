"""Choosing the next trial from what is known about φ."""

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.line_search.base import Bracket, Point

_GROWTH = 4.0


def secant(a: Point, b: Point) -> HostArray:
    """Where φ′ would vanish if it were linear."""
    return np.asarray(a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope)))


def cubic(a: Point, b: Point, eps: float) -> HostArray:
    """The minimiser of the cubic through both points; the secant step if the values cannot tell more."""
    width = b.step - a.step
    bend = a.slope + b.slope - 2 * (b.value - a.value) / width  # Zero for a parabola.
    middle = 1.5 * bend - (a.slope + b.slope) / 2
    scale = np.abs(middle) + np.abs(a.slope) + np.abs(b.slope)
    root = scale * np.sqrt((middle / scale) ** 2 - a.slope / scale * (b.slope / scale))
    # Two forms of one root, each free of cancellation on its side.
    lean = middle + a.slope
    fraction = np.where(lean > 0, (lean + root) / (3 * bend), a.slope / (lean - root))
    informative = np.abs(bend * width) > 1000 * eps * np.abs(a.value)
    return np.where(informative, a.step + width * fraction, secant(a, b))


def safeguarded(bracket: Bracket, inside: HostArray, beyond: HostArray) -> HostArray:
    """`inside` where there is a bracket and `beyond` elsewhere, unless they promise too little progress."""
    low, high = bracket.low, bracket.high
    width = high.step - low.step
    # Bisect the exponent when the ends are orders of magnitude apart.
    middle = np.where(
        (low.step > 0) & (high.step > 10 * low.step),
        np.sqrt(low.step) * np.sqrt(high.step),
        low.step + width / 2,
    )
    retreat = np.where(low.step > 0, middle, high.step / 10.0**bracket.trials)
    useful = (inside > low.step) & (inside < high.step) & ~(width > 0.66 * bracket.widths[1])
    inside = np.where(np.isfinite(high.value), np.where(useful, inside, middle), retreat)
    reach = low.step * _GROWTH**bracket.trials
    beyond = np.where(beyond > low.step, np.minimum(beyond, 250 * reach), reach)
    # After a few timid extrapolations, insist on real growth.
    beyond = np.where(bracket.trials > 2, np.maximum(beyond, 2 * low.step), beyond)
    return np.where(np.isfinite(high.step), inside, beyond)


def interpolated(bracket: Bracket) -> HostArray:
    low, high = bracket.low, bracket.high
    inside = cubic(low, high, bracket.eps)
    # A cubic overshoots when φ has shot up, so then lean towards the parabola through both values.
    width, rise = high.step - low.step, high.value - low.value
    parabola = low.step + width / (2 - 2 * rise / (width * low.slope))
    steep = (
        (rise > -3 * width * low.slope)
        & (parabola < inside)
        & (rise > 1000 * bracket.eps * np.abs(low.value))
    )
    inside = np.where(steep, np.sqrt((inside - low.step) * (parabola - low.step)) + low.step, inside)
    beyond = cubic(bracket.before, low, bracket.eps)
    return safeguarded(bracket, inside, np.where(beyond > low.step, beyond, secant(bracket.before, low)))
