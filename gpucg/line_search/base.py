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


class Bracket(NamedTuple):
    """An acceptable step lies beyond `low`, and before `high`, which is at infinity until one is too long."""

    eps: float  # The rounding unit.
    curvature: float  # The c₂ that suits the method.
    origin: Point
    low: Point
    before: Point  # What `low` was last.
    high: Point
    trials: HostArray
    repeats: HostArray  # Trials that gave the same value and slope as an end.
    widths: HostArray  # One and two trials ago.

    @classmethod
    def closed(cls, count: int, eps: float, curvature: float) -> "Bracket":
        nowhere, zero = Point(*np.full((3, count), np.inf)), np.zeros(count, np.int64)
        return cls(
            eps, curvature, nowhere, nowhere, nowhere, nowhere, zero, zero, np.full((2, count), np.inf)
        )

    def opened(self, origin: Point) -> "Bracket":
        """Start at `origin` wherever there has been no trial yet."""
        new = self.trials == 0
        return self._replace(
            origin=origin.where(new, self.origin),
            low=origin.where(new, self.low),
            high=Point(*np.where(new, np.inf, self.high)),
            repeats=self.repeats * ~new,
            widths=np.where(new, np.inf, self.widths),
        )

    def narrowed(self, trial: Point, too_long: HostArray) -> "Bracket":
        same = [(trial.value == end.value) & (trial.slope == end.slope) for end in (self.low, self.high)]
        return self._replace(
            before=self.before.where(too_long, self.low),
            low=self.low.where(too_long, trial),
            high=trial.where(too_long, self.high),
            trials=self.trials + 1,
            repeats=self.repeats + ((same[0] | same[1]) & (self.high.step < 10 * trial.step)),
            widths=np.stack([self.high.step - self.low.step, self.widths[0]]),
        )

    def contradicts_slope(self, trial: Point) -> HostArray:
        """f has risen, although the slope is steady and negative."""
        origin = self.origin
        rise, predicted_fall = trial.value - origin.value, -trial.step * origin.slope
        significant = (rise > np.sqrt(self.eps) * np.abs(origin.value) / 2) & (rise < 1000 * predicted_fall)
        return np.asarray(significant & (np.abs(trial.slope - origin.slope) <= -0.01 * origin.slope))

    def exhausted(self) -> HostArray:
        """The bracket has closed, or its steps no longer change x."""
        closed = self.high.step - self.low.step <= self.eps * self.low.step
        return np.asarray(closed | (self.repeats >= 3) | (self.trials >= _MOST_TRIALS))

    def decreases(self, trial: Point, fraction: float) -> HostArray:
        """Armijo's condition. As a difference, it cannot be met by rounding the right side away."""
        return np.asarray(trial.value - self.origin.value <= fraction * trial.step * self.origin.slope)

    def shows_parabola(self, trial: Point) -> HostArray:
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

    def check_conditions(self, bracket: Bracket, trial: Point) -> tuple[HostArray, HostArray]:
        """Whether the trial is acceptable; and if not, whether it is too long rather than too short."""
        raise NotImplementedError

    def accepts_at_rounding_level(self, bracket: Bracket, trial: Point) -> HostArray:
        """Whether to take a trial after all, now that `bracket` has taken it into account."""
        return np.zeros(len(trial.step), bool)

    def next_trial(self, bracket: Bracket) -> HostArray:
        """The next step to try."""
        raise NotImplementedError

    def _accept_fraction(self, name: str, above: float = 0.0, below: float = 1.0) -> None:
        value = getattr(self, name)
        if (number := check_number(name, value, above, below)) == above:
            raise ValueError(f"{name} is {value!r}; it must lie strictly between {above:g} and {below:g}.")
        object.__setattr__(self, name, number)
