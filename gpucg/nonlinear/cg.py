"""Nonlinear conjugate gradients. Steepest descent is the rule β = 0."""

from collections.abc import Callable

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.nonlinear.beta import Products
from gpucg.nonlinear.direction import Direction, Move
from gpucg.nonlinear.objective import Space
from gpucg.nonlinear.rescaling import Rescaling
from gpucg.nonlinear.restart import Evidence, Restart
from gpucg.operators.base import Operator


class Conjugate(Direction):
    curvature, boldness, conjugate = 0.3, 2.0, True

    def __init__(
        self,
        space: Space,
        x: Block,
        g: Block,
        M: Operator | None,
        rule: Callable[[Products], HostArray],
        restarts: list[Restart],
        rescaled: bool,
    ) -> None:
        super().__init__(space, x, g, M)
        self.rule, self.restarts = rule, restarts
        self.age, self.squared_gradient, self.squared_length = np.zeros((3, space.count))
        # Each change of M costs a restart, so it waits until n steps have clearly not been enough.
        self.rescaling = Rescaling(space, max(3 * space.size, 20)) if rescaled and M is None else None
        # The sums about a gradient are read before M changes, so the restart comes a step after that.
        self.renewed, self.stale = np.zeros((2, space.count), bool)

    def learn(self, move: Move, gradient: Block) -> None:
        if self.rescaling:
            self.renewed = self.rescale(self.rescaling, move, gradient)

    def measure(self, gradient: Block) -> list[Array]:
        if self.M is None:
            return []
        z = self.z = self.precondition(gradient)
        return [self.kernels.dots(z, other) for other in (gradient, self.g, z)]

    def turn(self, move: Move) -> HostArray:
        p, turning = self._products(move), move.turning
        beta = self.rule(p)
        self.age += turning
        evidence = Evidence(p, beta * p.new_slope - p.new, self.age, self.space.size)
        restart = move.fresh | self.stale | ~(np.isfinite(beta) & (evidence.slope < 0))
        for test in self.restarts:
            restart |= test(evidence)
        beta = np.where(restart, 0.0, beta)
        self.age[turning & restart] = 0
        stale, self.stale = self.stale, np.where(turning, self.renewed, self.stale)
        z = self.z if len(move.measures) else self.g
        self.kernels.combine(self.d, -1.0 * turning, z, np.where(turning, beta, 1.0), self.d)
        slope = beta * p.new_slope - p.new
        squared_length = p.new + np.where(restart, 0.0, beta * (beta * p.dd - 2 * p.new_slope))
        self.squared_gradient = np.where(turning, p.new, self.squared_gradient)
        self.squared_length = np.where(turning, squared_length, self.squared_length)
        # The first trial: between expecting the last step's decrease again, and its curvature again.
        same_decrease = move.step * p.old_slope / slope
        same_curvature = -slope / squared_length * (move.step * p.dd / p.dy)
        guess = np.where(
            ~stale & (same_curvature > 0), np.sqrt(same_decrease * same_curvature), same_decrease
        )
        cautious = move.reach / np.sqrt(move.measures[2] if len(move.measures) else p.new)
        return np.where(~move.fresh & (guess > 0) & np.isfinite(guess), guess, cautious)

    def _products(self, move: Move) -> Products:
        s = move.survey
        if not len(move.measures):
            return Products(s.nn, s.oo, s.no, s.yy, s.nd, s.od, s.dd)
        (new, mixed, _), old = move.measures, self.squared_gradient
        return Products(new, old, mixed, new - 2 * mixed + old, s.nd, s.od, self.squared_length)
