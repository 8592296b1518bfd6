"""What the driver and a search direction tell each other."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.nonlinear.objective import Space
from gpucg.nonlinear.rescaling import Rescaling
from gpucg.operators.base import Operator


class Survey(NamedTuple):
    """Inner products of the trial's gradient (n), the line's first gradient (o), d, and y = n − o."""

    nn: HostArray
    no: HostArray
    nd: HostArray
    oo: HostArray
    od: HostArray
    dd: HostArray
    yy: HostArray


@dataclass
class Move:
    """How the problems in `turning` got to where they now need a new direction."""

    turning: HostArray
    fresh: HostArray  # These start anew: they are at x0, or their last search failed.
    failed: HostArray  # The latter.
    step: HostArray  # α; 0 for those that did not move.
    survey: Survey
    measures: HostArray  # The rows that `Direction.measure` gave.
    reach: HostArray  # A cautious distance for a step when nothing else is known.

    @property
    def sy(self) -> HostArray:
        return np.asarray(self.step * (self.survey.nd - self.survey.od))


class Direction:
    """Owns d. `x` and `g` are the driver's blocks."""

    curvature = 0.9  # The c₂ of the line search that suits it.
    conjugate = False  # It gains from exact steps.
    boldness = 1.0  # The factor on its first steps, for a search that can only shorten them.

    def __init__(self, space: Space, x: Block, g: Block, M: Operator | None) -> None:
        self.space, self.kernels, self.xp = space, space.kernels, space.backend.xp
        self.x, self.g, self.M, self.d = x, g, M, space.zeros()

    def measure(self, gradient: Block) -> list[Array]:
        """Sums for `turn` about a trial's gradient. They share the driver's one read from the device."""
        return []

    def learn(self, move: Move, gradient: Block) -> None:
        """See the new gradient while `g` is still the old one."""

    def turn(self, move: Move) -> HostArray:
        """Set d for the problems that are turning, and return their first trial steps."""
        raise NotImplementedError

    def precondition(self, v: Block) -> Block:
        if self.M is None:
            return v
        out = self.space.zeros()
        self.M.multiply(self.kernels, v, out)
        return out

    def secant_pair(self, move: Move, gradient: Block) -> tuple[Block, Block]:
        """s = x₊ − x and y = g₊ − g."""
        s, y = self.space.zeros(), self.space.zeros()
        self.kernels.combine(s, move.step, self.d)
        self.kernels.combine(y, 1.0 * move.turning, gradient, -1.0 * move.turning, self.g)
        return s, y

    def rescale(self, rescaling: Rescaling, move: Move, gradient: Block) -> HostArray:
        """Let `rescaling` see the step. It becomes M once it has weights; returns whose were just renewed."""
        moved = move.turning & ~move.fresh
        if rescaling.listening.any():
            rescaling.learn(moved, *self.secant_pair(move, gradient), move.sy)
        renewed = rescaling.count(moved)
        if renewed.any():
            self.M = rescaling
        return renewed


class NewtonType(Direction):
    """A direction that carries its own length, so that the first trial step is 1."""

    def solve(self, move: Move) -> Block:
        """B⁻¹ g. Where that is of no use, anything that is zero, uphill or not finite."""
        raise NotImplementedError

    def turn(self, move: Move) -> HostArray:
        xp, survey, proposal = self.xp, move.survey, self.solve(move)
        # Whether it is downhill is decided on the device, which saves a read.
        slope = self.space.dots(proposal, self.g)
        usable = self.space.backend.cast(xp.isfinite(slope) & (slope > 0), self.space.backend.sum_dtype)
        spectral = move.sy / survey.yy
        length = np.where(spectral > 0, spectral, move.reach / np.sqrt(survey.nn))
        self.kernels.combine(proposal, -usable, proposal, (usable - 1) * self.on_device(length), self.g)
        self.space.blend(self.d, move.turning, proposal)
        return np.ones(self.space.count)

    def on_device(self, values: HostArray) -> Array:
        return self.space.backend.cast(
            np.where(np.isfinite(values), values, 0.0), self.space.backend.sum_dtype
        )
