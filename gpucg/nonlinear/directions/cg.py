"""Nonlinear conjugate gradients. Steepest descent is the rule β = 0."""

from collections.abc import Callable

from gpucg.backends.storage import Block, HostArray
from gpucg.nonlinear.directions.base import Direction
from gpucg.nonlinear.directions.beta import Sums, steepest_descent
from gpucg.nonlinear.problems import Problems
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator


class Conjugate(Direction):
    curvature = 0.3
    z: Block | None

    def __init__(
        self,
        space: Space,
        x: Block,
        g: Block,
        M: Operator | None,
        beta: Callable[[Sums], float],
        restarts: int,
    ) -> None:
        # Each change of M costs a restart, so it waits until n steps have clearly not been enough.
        rescaling_period = 0 if beta is steepest_descent else max(3 * space.size, 20)
        super().__init__(space, x, g, M, rescaling_period)
        self.beta = beta
        self.settings |= {"is_conjugate": True, "restarts": restarts}

    def preconditioned(self, gradient: Block) -> Block | None:
        self.z = self.precondition(gradient) if self.M else None
        return self.z

    def update(self, problems: Problems, squared_gradient: HostArray) -> None:
        wanted = problems.coefficients.direction
        self.kernels.axpby(self.d, -wanted.starting, self.z or self.g, wanted.beta, self.d)
