"""Truncated Newton: the library's linear CG on H d = −g, stopped early."""

from collections.abc import Callable

import numpy as np

from gpucg.backends.storage import Block
from gpucg.kernels.protocol import Kernels
from gpucg.linear.iteration import iterate
from gpucg.linear.methods.base import System
from gpucg.linear.methods.cg import ConjugateGradients
from gpucg.nonlinear.directions.base import NewtonType, Step
from gpucg.nonlinear.directions.hessian import Hessian
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator


class ColumnMap(Operator):
    """A function of whole batches as an operator."""

    deflatable = False

    def __init__(self, space: Space, function: Callable[[Block], Block]) -> None:
        super().__init__(space.backend, space.rows, space.dtype)
        self.function, self.comm = function, space.comm

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        kernels.axpby(out, 1.0, self.function(v))


class TruncatedNewton(NewtonType):
    def __init__(self, space: Space, x: Block, g: Block, M: Operator | None, hessian: Hessian) -> None:
        super().__init__(space, x, g, M)
        self.hessian = hessian
        self.first_norm = np.zeros(space.count)
        if not (hessian.hess or hessian.hessp):
            self.kernels.check_interval = 1  # A product past the end would cost an evaluation.

    def solve(self, taken: Step) -> Block:
        """CG stops at curvature p·Hp ≤ 0, a test with no scale, and every iterate before that is downhill."""
        space, norm = self.space, np.sqrt(taken.seen.products.new)
        self.first_norm = np.where(self.first_norm > 0, self.first_norm, norm)
        # The forcing rule min(η, ‖g‖^ω), with ‖g‖ relative to its start so that the scale of f drops out.
        forcing = np.minimum(0.5, np.sqrt(norm / self.first_norm))
        wanted = taken.finished & ~taken.failed
        r = space.zeros()
        self.kernels.axpby(r, np.where(wanted, 1 / norm, 0.0), self.g)
        system = System(self.kernels, ColumnMap(space, self.hessian.action(self.x, self.g)), self.M)
        d = iterate(ConjugateGradients, system, r, forcing, wanted * (3 * space.size + 10))[0]
        self.kernels.axpby(d, norm, d)
        return d
