"""Nonlinear conjugate gradients. Steepest descent is the rule β = 0."""

from collections.abc import Callable

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.nonlinear.beta import Products
from gpucg.nonlinear.direction import Direction, Move
from gpucg.nonlinear.objective import Space
from gpucg.nonlinear.restart import Evidence, Restart
from gpucg.operators.base import Operator


class Conjugate(Direction):
    curvature, boldness = 0.1, 2.0

    def __init__(
        self,
        space: Space,
        x: Block,
        g: Block,
        M: Operator | None,
        rule: Callable[[Products], HostArray],
        restarts: list[Restart],
    ) -> None:
        super().__init__(space, x, g, M)
        self.rule, self.restarts = rule, restarts
        self.age, self.squared_gradient, self.squared_length = np.zeros((3, space.count))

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
        restart = move.fresh | ~(np.isfinite(beta) & (evidence.slope < 0))
        for test in self.restarts:
            restart |= test(evidence)
        beta = np.where(restart, 0.0, beta)
        self.age[turning & restart] = 0
        z = self.g if self.M is None else self.z
        self.kernels.combine(self.d, -1.0 * turning, z, np.where(turning, beta, 1.0), self.d)
        slope = beta * p.new_slope - p.new
        squared_length = p.new + np.where(restart, 0.0, beta * (beta * p.dd - 2 * p.new_slope))
        self.squared_gradient = np.where(turning, p.new, self.squared_gradient)
        self.squared_length = np.where(turning, squared_length, self.squared_length)
        guess = GUESS(move, p, slope, squared_length)
        cautious = move.reach / np.sqrt(p.new if self.M is None else move.measures[2])
        return np.where(~move.fresh & (guess > 0) & np.isfinite(guess), guess, cautious)

    def _products(self, move: Move) -> Products:
        s = move.survey
        if self.M is None:
            return Products(s.nn, s.oo, s.no, s.yy, s.nd, s.od, s.dd)
        (new, mixed, _), old = move.measures, self.squared_gradient
        return Products(new, old, mixed, new - 2 * mixed + old, s.nd, s.od, self.squared_length)


def GUESS(move, p, slope, squared_length):
    same_decrease = move.step * p.old_slope / slope
    same_curvature = -slope / squared_length * (move.step * p.dd / p.dy)
    return np.where(same_curvature > 0, np.sqrt(same_decrease * same_curvature), same_decrease)
