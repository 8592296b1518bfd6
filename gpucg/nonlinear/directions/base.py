"""What the driver and a search direction tell each other."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.kernels.minimization_rules import is_downhill
from gpucg.kernels.protocol.minimization import Secant
from gpucg.nonlinear import state
from gpucg.nonlinear.directions.beta import Sums, steepest_descent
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
        self.space = space
        self.kernels = space.kernels
        self.xp = space.backend.xp
        self.x = x
        self.g = g
        self.d = space.zeros()
        self.M = M
        self.beta: Callable[[Sums], float] = steepest_descent  # Only CG uses this.
        self.rescaling = Rescaling(space) if rescaling_period and M is None else None
        self.settings: dict[str, Any] = {"rescaling_period": rescaling_period if self.rescaling else 0}
        self._secant: Secant | None = None

    @property
    def secant(self) -> Secant:
        """s = x₊ − x and y = g₊ − g, of the last step."""
        self._secant = self._secant or Secant(self.space.zeros(), self.space.zeros())
        return self._secant

    def take_up_kernels(self, problems: Problems) -> None:
        """Go on with the kernels that the space has bought."""
        self.kernels = self.space.kernels

    def preconditioned(self, gradient: Block) -> Block | None:
        """M times a trial's gradient, if sums about it should share the driver's one read from the device."""
        return None

    def take_step(self, problems: Problems, events: int, gradient: Block, chord: Block) -> None:
        move = problems.coefficients.move
        secant = self.secant if self.uses_secant else None
        if self.rescaling and events & state.SAMPLED:
            secant = Secant(self.secant.s, self.secant.y, move.share, *self.rescaling.sums())
        self.kernels.take_step(self.x, self.g, move.step, chord, move.finished, gradient, secant)
        if self.rescaling and events & state.RENEWED:
            self.rescaling.renew(problems.each.move.renews_scaling)
            self.M = self.rescaling

    def update(self, problems: Problems, squared_gradient: HostArray) -> None:
        """Set d for the problems that are starting a search."""
        raise NotImplementedError

    def negative_curvature(self, stationary: HostArray) -> tuple[Block, HostArray] | None:
        """Unit vectors along which f curves down at x, and which of these problems have one; None if none."""
        return None

    def precondition(self, v: Block) -> Block:
        if self.M is None:
            return v
        out = self.kernels.scratch(self, v.rows, v.columns, v.dtype)
        self.M.multiply(self.kernels, v, out)
        return out


class NewtonType(Direction):
    """A direction that carries its own length, so that the first trial step is 1."""

    def solve(self, problems: Problems, squared_gradient: HostArray) -> Block:
        """B⁻¹ g. Where that is of no use, anything that is zero, uphill or not finite."""
        raise NotImplementedError

    def update(self, problems: Problems, squared_gradient: HostArray) -> None:
        proposal = self.solve(problems, squared_gradient)
        wanted = problems.coefficients.direction
        # Whether it is downhill is decided where the slope is, which saves a read from a GPU.
        is_usable = self.space.as_factor(is_downhill(self.space.dots(proposal, self.g)))
        fallback = (is_usable - 1) * self.space.as_factor(wanted.gradient_factor)
        self.kernels.axpby(proposal, -is_usable, proposal, fallback, self.g)
        self.kernels.axpby(self.d, wanted.starting, proposal, 1 - wanted.starting, self.d)

    def on_device(self, values: HostArray) -> Array:
        finite = np.where(np.isfinite(values), values, 0.0)
        return self.space.backend.cast(finite, self.space.backend.sum_dtype)
