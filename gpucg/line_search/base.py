"""The state that every search keeps, with one entry per problem, and what a search must decide."""

from typing import ClassVar, NamedTuple

import numpy as np

from gpucg.arguments import check_number
from gpucg.backends.storage import HostArray

_MOST_TRIALS = 100


class Point(NamedTuple):
    step: HostArray  # α
    value: HostArray  # φ(α); infinite if it or the slope is not finite.
    slope: HostArray  # φ′(α)

    def where(self, mask: HostArray, other: "Point") -> "Point":
        return Point(*np.where(mask, self, other))


class Line:
    """An acceptable step lies beyond `low`, and before `high`, which is at infinity until one is too long."""

    def __init__(self, count: int, eps: float, curvature: float) -> None:
        self.eps, self.curvature = eps, curvature  # The rounding unit, and the c₂ that suits the method.
        self._unbounded = Point(*np.full((3, count), np.inf))
        self.origin = self.low = self.before = self.high = self._unbounded  # `before` was `low` last.
        self.trials, self.repeats = np.zeros((2, count), np.int64)
        self.widths = np.full((2, count), np.inf)  # Of the bracket, one and two trials ago.

    def begin(self, mask: HostArray, origin: Point) -> None:
        self.origin, self.low = origin.where(mask, self.origin), origin.where(mask, self.low)
        self.high = self._unbounded.where(mask, self.high)
        self.repeats[mask], self.widths[:, mask] = 0, np.inf

    def narrow(self, trial: Point, too_long: HostArray) -> None:
        repeats = [(trial.value == end.value) & (trial.slope == end.slope) for end in (self.low, self.high)]
        self.repeats += (repeats[0] | repeats[1]) & (self.high.step < 10 * trial.step)
        self.widths = np.stack([self.high.step - self.low.step, self.widths[0]])
        self.before = self.before.where(too_long, self.low)
        self.low, self.high = self.low.where(too_long, trial), trial.where(too_long, self.high)
        self.trials += 1

    def exhausted(self) -> HostArray:
        """The bracket has closed, or its steps no longer change x."""
        closed = self.high.step - self.low.step <= self.eps * self.low.step
        return np.asarray(closed | (self.repeats >= 3) | (self.trials >= _MOST_TRIALS))

    def decreases(self, trial: Point, fraction: float) -> HostArray:
        """Armijo's condition. As a difference, it cannot be met by rounding the right side away."""
        return np.asarray(trial.value - self.origin.value <= fraction * trial.step * self.origin.slope)

    def can_be_exact(self, trial: Point) -> HostArray:
        """The first trial shows a parabola, whose minimiser one more trial would hit."""
        origin = self.origin
        bend = (trial.slope + origin.slope) * trial.step - 2 * (trial.value - origin.value)
        parabola = np.abs(bend) <= 1e-4 * -origin.slope * trial.step + 100 * self.eps * np.abs(origin.value)
        return np.asarray(
            (self.trials == 0) & parabola & (np.abs(trial.slope) > np.sqrt(self.eps) * -origin.slope)
        )


class LineSearch:
    name: ClassVar[str]
    extends: ClassVar[bool] = True  # It can lengthen a step that is too short.

    def judge(self, line: Line, trial: Point) -> tuple[HostArray, HostArray]:
        """Whether the trial is acceptable; and if not, whether it is too long rather than too short."""
        raise NotImplementedError

    def settles(self, line: Line, trial: Point) -> HostArray:
        """Whether to take a trial after all, now that `line` has taken it into account."""
        return np.zeros(len(trial.step), bool)

    def propose(self, line: Line) -> HostArray:
        """The next step to try."""
        raise NotImplementedError

    def _accept_fraction(self, name: str, above: float = 0.0, below: float = 1.0) -> None:
        value = getattr(self, name)
        if (number := check_number(name, value, above, below)) == above:
            raise ValueError(f"{name} is {value!r}; it must lie strictly between {above:g} and {below:g}.")
        object.__setattr__(self, name, number)
