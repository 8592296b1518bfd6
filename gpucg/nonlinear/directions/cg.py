"""Nonlinear conjugate gradients. Steepest descent is the rule β = 0."""

from gpucg.backends.storage import Block, HostArray
from gpucg.nonlinear.directions.base import Direction
from gpucg.nonlinear.directions.beta import STEEPEST_DESCENT
from gpucg.nonlinear.problems import Problems
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator


class Conjugate(Direction):
    curvature = 0.3
    z: Block | None

    def __init__(
        self, space: Space, x: Block, g: Block, M: Operator | None, rule: int, restarts: int
    ) -> None:
        # Each change of M costs a restart, so it waits until n steps have clearly not been enough.
        super().__init__(space, x, g, M, 0 if rule == STEEPEST_DESCENT else max(3 * space.size, 20))
        self.settings |= {"conjugate": True, "beta": rule, "restarts": restarts}

    def preconditioned(self, gradient: Block) -> Block | None:
        self.z = self.precondition(gradient) if self.M else None
        return self.z

    def turn(self, problems: Problems, squared_gradient: HostArray) -> None:
        starting, beta = problems.coefficient("starting"), problems.coefficient("beta")
        self.kernels.axpby(self.d, -starting, self.z or self.g, beta, self.d)
