"""What the driver and a search direction tell each other."""

from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.nonlinear.directions.rescaling import Rescaling
from gpucg.nonlinear.space import Space
from gpucg.nonlinear.state import Evaluation
from gpucg.operators.base import Operator


class Step(NamedTuple):
    """How the problems in `finished` got to where they now need a new direction."""

    finished: HostArray
    restarted: HostArray  # These start anew: they are at x0, or their last search failed.
    failed: HostArray  # The latter.
    step: HostArray  # α; 0 for those that did not move.
    seen: Evaluation
    step_scale: HostArray

    @property
    def sy(self) -> HostArray:
        return self.step * self.seen.products.dy


class Direction:
    """Owns d. `x` and `g` are the driver's blocks."""

    curvature = 0.9  # The c₂ of the line search that suits it.
    conjugate = False  # It gains from exact steps.
    initial_step_factor = 1.0  # The factor on its first steps, for a search that can only shorten them.

    def __init__(self, space: Space, x: Block, g: Block, M: Operator | None) -> None:
        self.space, self.kernels, self.xp = space, space.kernels, space.backend.xp
        self.x, self.g, self.M, self.d = x, g, M, space.zeros()

    def preconditioned_products(self, gradient: Block) -> list[Array]:
        """Sums about a trial's gradient, which share the driver's one read from the device."""
        return []

    def update(self, taken: Step, gradient: Block) -> None:
        """See the new gradient while `g` is still the old one."""

    def new_direction(self, taken: Step) -> HostArray:
        """Set d for the problems that have finished a search, and return their first trial steps."""
        raise NotImplementedError

    def negative_curvature(self, stationary: HostArray) -> tuple[Block, HostArray] | None:
        """Unit vectors along which f curves down at x, and which of these problems have one; None if none."""
        return None

    def precondition(self, v: Block) -> Block:
        if self.M is None:
            return v
        out = self.space.zeros()
        self.M.multiply(self.kernels, v, out)
        return out

    def secant_pair(self, taken: Step, gradient: Block) -> tuple[Block, Block]:
        """s = x₊ − x and y = g₊ − g."""
        s, y = self.space.zeros(), self.space.zeros()
        self.kernels.axpby(s, taken.step, self.d)
        self.kernels.axpby(y, 1.0 * taken.finished, gradient, -1.0 * taken.finished, self.g)
        return s, y

    def rescale(self, rescaling: Rescaling, taken: Step, gradient: Block) -> HostArray:
        """Let `rescaling` see the step. It becomes M once it has weights; returns whose were just renewed."""
        moved = taken.finished & ~taken.restarted
        if rescaling.is_sampling.any():
            rescaling.update(moved, *self.secant_pair(taken, gradient), taken.sy)
        updated = rescaling.count(moved)
        if updated.any():
            self.M = rescaling
        return updated


class NewtonType(Direction):
    """A direction that carries its own length, so that the first trial step is 1."""

    def solve(self, taken: Step) -> Block:
        """B⁻¹ g. Where that is of no use, anything that is zero, uphill or not finite."""
        raise NotImplementedError

    def new_direction(self, taken: Step) -> HostArray:
        xp, products, proposal = self.xp, taken.seen.products, self.solve(taken)
        # Whether it is downhill is decided on the device, which saves a read.
        slope = self.space.dots(proposal, self.g)
        usable = self.space.backend.cast(xp.isfinite(slope) & (slope > 0), self.space.backend.sum_dtype)
        spectral = taken.sy / products.yy
        length = np.where(spectral > 0, spectral, taken.step_scale / np.sqrt(products.new))
        self.kernels.axpby(proposal, -usable, proposal, (usable - 1) * self.on_device(length), self.g)
        self.space.copy_where(self.d, taken.finished, proposal)
        return np.ones(self.space.count)

    def on_device(self, values: HostArray) -> Array:
        return self.space.backend.cast(
            np.where(np.isfinite(values), values, 0.0), self.space.backend.sum_dtype
        )
