"""Nonlinear conjugate gradients. Steepest descent is the rule β = 0."""

from collections.abc import Callable

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.nonlinear.directions.base import Direction, Step
from gpucg.nonlinear.directions.rescaling import Rescaling
from gpucg.nonlinear.directions.restart import Restart, RestartInputs
from gpucg.nonlinear.space import Space
from gpucg.nonlinear.state import GradientProducts
from gpucg.operators.base import Operator


class Conjugate(Direction):
    curvature, initial_step_factor, conjugate = 0.3, 2.0, True

    def __init__(
        self,
        space: Space,
        x: Block,
        g: Block,
        M: Operator | None,
        rule: Callable[[GradientProducts], HostArray],
        restarts: list[Restart],
        rescaled: bool,
    ) -> None:
        super().__init__(space, x, g, M)
        self.rule, self.restarts = rule, restarts
        self.age, self.squared_gradient, self.squared_length = np.zeros((3, space.count))
        # Each change of M costs a restart, so it waits until n steps have clearly not been enough.
        self.rescaling = Rescaling(space, max(3 * space.size, 20)) if rescaled and M is None else None
        # The sums about a gradient are read before M changes, so the restart comes a step after that.
        self.updated, self.stale = np.zeros((2, space.count), bool)

    def update(self, taken: Step, gradient: Block) -> None:
        if self.rescaling:
            self.updated = self.rescale(self.rescaling, taken, gradient)

    def preconditioned_products(self, gradient: Block) -> list[Array]:
        if self.M is None:
            return []
        z = self.z = self.precondition(gradient)
        return [self.kernels.dots(z, other) for other in (gradient, self.g, z)]

    def new_direction(self, taken: Step) -> HostArray:
        p, finished = self._products(taken), taken.finished
        beta = self.rule(p)
        self.age += finished
        inputs = RestartInputs(p, beta * p.new_slope - p.new, self.age, self.space.size)
        restart = taken.restarted | self.stale | ~(np.isfinite(beta) & (inputs.slope < 0))
        for test in self.restarts:
            restart |= test(inputs)
        beta = np.where(restart, 0.0, beta)
        self.age[finished & restart] = 0
        stale, self.stale = self.stale, np.where(finished, self.updated, self.stale)
        z = self.z if len(taken.seen.preconditioned) else self.g
        self.kernels.axpby(self.d, -1.0 * finished, z, np.where(finished, beta, 1.0), self.d)
        slope = beta * p.new_slope - p.new
        squared_length = p.new + np.where(restart, 0.0, beta * (beta * p.dd - 2 * p.new_slope))
        self.squared_gradient = np.where(finished, p.new, self.squared_gradient)
        self.squared_length = np.where(finished, squared_length, self.squared_length)
        # The first trial: between expecting the last step's decrease again, and its curvature again.
        same_decrease = taken.step * p.old_slope / slope
        same_curvature = -slope / squared_length * (taken.step * p.dd / p.dy)
        guess = np.where(
            ~stale & (same_curvature > 0), np.sqrt(same_decrease * same_curvature), same_decrease
        )
        cautious = taken.step_scale / np.sqrt(
            taken.seen.preconditioned[2] if len(taken.seen.preconditioned) else p.new
        )
        return np.where(~taken.restarted & (guess > 0) & np.isfinite(guess), guess, cautious)

    def _products(self, taken: Step) -> GradientProducts:
        if not len(taken.seen.preconditioned):
            return taken.seen.products
        (new, mixed, _), old = taken.seen.preconditioned, self.squared_gradient
        return taken.seen.products._replace(
            new=new, mixed=mixed, old=old, dd=self.squared_length, yy=new - 2 * mixed + old
        )
