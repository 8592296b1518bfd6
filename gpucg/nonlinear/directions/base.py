"""What the driver and a search direction tell each other."""

from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.kernels.protocol import Secant
from gpucg.nonlinear import state
from gpucg.nonlinear.directions.rescaling import Rescaling
from gpucg.nonlinear.problems import Problems
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator


class Direction:
    """Owns the iterate x, its gradient g, and d."""

    curvature = 0.9  # The c₂ of the line search that suits it.
    uses_secant = False

    def __init__(
        self, space: Space, x: Block, g: Block, M: Operator | None, rescaling_period: int = 0
    ) -> None:
        self.space, self.kernels, self.xp = space, space.kernels, space.backend.xp
        self.x, self.g, self.M, self.d = x, g, M, space.zeros()
        self.rescaling = Rescaling(space) if rescaling_period and M is None else None
        self.settings: dict[str, Any] = {"rescaling_period": rescaling_period if self.rescaling else 0}
        self._secant: Secant | None = None

    @property
    def secant(self) -> Secant:
        """s = x₊ − x and y = g₊ − g, of the last step."""
        self._secant = self._secant or Secant(self.space.zeros(), self.space.zeros())
        return self._secant

    def preconditioned(self, gradient: Block) -> Block | None:
        """M times a trial's gradient, if sums about it should share the driver's one read from the device."""
        return None

    def take_step(self, problems: Problems, events: int, gradient: Block, chord: Block) -> None:
        secant = self.secant if self.uses_secant else None
        if self.rescaling and events & state.SAMPLED:
            secant = Secant(*self.secant[:2], problems.coefficient("share"), *self.rescaling.sums())
        step, finished = problems.coefficient("taken"), problems.coefficient("finished")
        self.kernels.take_step(self.x, self.g, step, chord, finished, gradient, secant)
        if self.rescaling and events & state.RENEWED:
            self.rescaling.renew(problems["renewed"])
            self.M = self.rescaling

    def turn(self, problems: Problems, squared_gradient: HostArray) -> None:
        """Set d for the problems that are starting a search."""
        raise NotImplementedError

    def negative_curvature(self, stationary: HostArray) -> tuple[Block, HostArray] | None:
        """Unit vectors along which f curves down at x, and which of these problems have one; None if none."""
        return None

    def precondition(self, v: Block) -> Block:
        if self.M is None:
            return v
        self.M.multiply(self.kernels, v, out := self.kernels.scratch(self, v.rows, v.columns, v.dtype))
        return out


class NewtonType(Direction):
    """A direction that carries its own length, so that the first trial step is 1."""

    def solve(self, problems: Problems, squared_gradient: HostArray) -> Block:
        """B⁻¹ g. Where that is of no use, anything that is zero, uphill or not finite."""
        raise NotImplementedError

    def turn(self, problems: Problems, squared_gradient: HostArray) -> None:
        xp, proposal = self.xp, self.solve(problems, squared_gradient)
        # Whether it is downhill is decided on the device, which saves a read.
        slope = self.space.dots(proposal, self.g)
        usable = self.space.backend.cast(xp.isfinite(slope) & (slope > 0), self.space.backend.sum_dtype)
        fallback = (usable - 1) * self.on_device(problems["gradient_factor"])
        self.kernels.axpby(proposal, -usable, proposal, fallback, self.g)
        self.space.copy_where(self.d, problems["starting"] > 0, proposal)

    def on_device(self, values: HostArray) -> Array:
        return self.space.backend.cast(
            np.where(np.isfinite(values), values, 0.0), self.space.backend.sum_dtype
        )
