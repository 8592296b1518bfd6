"""What a minimisation knows between two evaluations.

Every field is one number for each problem, and is replaced rather than changed. So the state is a table with
a column for each problem, like the scalars of linear CG, and a step is a function from state to state.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.line_search.base import Bracket
from gpucg.status import RUNNING


class GradientProducts(NamedTuple):
    """Inner products of the trial's gradient g₊, the line's first gradient g, d, and y = g₊ − g."""

    new: HostArray  # g₊·g₊
    mixed: HostArray  # g₊·g
    new_slope: HostArray  # g₊·d
    old: HostArray  # g·g
    old_slope: HostArray  # g·d
    dd: HostArray
    yy: HostArray

    @property
    def gy(self) -> HostArray:
        return self.new - self.mixed

    @property
    def dy(self) -> HostArray:
        return self.new_slope - self.old_slope


class Evaluation(NamedTuple):
    """All that is read from the device about a trial point."""

    value: HostArray
    gradient_norm: HostArray
    products: GradientProducts
    preconditioned: HostArray  # The rows that `Direction.preconditioned_products` gave.


class Iterate(NamedTuple):
    value: HostArray
    gradient_norm: HostArray
    step: HostArray  # The α that led here.
    step_scale: HostArray  # A cautious distance for a step when nothing else is known.
    unbounded_below: HostArray  # The value of f that shows it to have no minimum.
    first_gradient_norm: HostArray


class Progress(NamedTuple):
    iterations: HostArray
    evaluations: HostArray
    failed_searches: HostArray  # In a row.
    stalled_searches: HostArray  # Since f or ‖g‖ was last lower than ever.
    least_gradient_norm: HostArray


class Trial(NamedTuple):
    step: HostArray  # The α to evaluate next.
    ends_search: HostArray  # The search has failed, and this is its lowest point once more, for the gradient.
    mismatch: HostArray  # f rose along a line on which its slope said that it falls.


class Best(NamedTuple):
    """The lowest point seen. It is nearly always the newest iterate, so it is only noted as a step."""

    value: HostArray
    step: HostArray  # Along the present line; NaN once the point itself is stored.


@dataclass(frozen=True)
class State:
    iterate: Iterate
    progress: Progress
    trial: Trial
    bracket: Bracket
    best: Best
    status: HostArray

    @property
    def running(self) -> HostArray:
        return np.asarray(self.status == RUNNING)
