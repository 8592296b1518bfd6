"""What a fit knows of its problems: on the device, and on the host."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from gpucg.backends.storage import Array, HostArray
from gpucg.fitting.steps import FitBounds


class Limits(NamedTuple):
    gtol: float
    xtol: float
    iterations: int
    evaluations: float


@dataclass
class State:
    """Every array but `r` has the problems along its last axis."""

    x: Array
    r: Array
    cost: Array
    status: Array
    iterations: Array
    earlier_x: Array
    largest_x: Array  # The largest size that each variable has had.
    scales: Array  # The greatest length that each column of J has had.
    radius: Array
    seen_noise: Array  # By how much the cost has lately strayed from the model over tiny steps.
    last_step: Array
    last_fall: Array
    flat_cost: Array  # The cost at which narrow differences last saw no slope.
    widening: Array  # Of the differences.
    lower: Array = None
    upper: Array = None
    gradient: Array = None
    information: Array = None  # Only a batch keeps it here.

    @property
    def box(self) -> FitBounds | None:
        return None if self.lower is None else FitBounds(self.lower, self.upper)

    def at(self, xp: Any, positions: Array) -> "State":
        arrays = {name: each for name, each in vars(self).items() if each is not None and name != "r"}
        r = xp.take(self.r, positions, axis=0)
        return State(r=r, **{name: taken(xp, each, positions) for name, each in arrays.items()})


def taken(xp: Any, array: Array, positions: Array) -> Array:
    return xp.take(array, positions, axis=array.ndim - 1)


class FitFigures(NamedTuple):
    """What the host knows of each problem."""

    status: HostArray
    iterations: HostArray
    cost: HostArray
    gradient_norm: HostArray
    cosine: HostArray  # The largest between the residuals and a free column of J.
    last_step: HostArray
