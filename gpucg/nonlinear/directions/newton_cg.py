"""Truncated Newton: the library's linear CG on H d = −g, stopped early."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import Block, HostArray, epsilon
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.scalars import Row, initial_table
from gpucg.krylov.cg import ConjugateGradients
from gpucg.krylov.iteration import iterate
from gpucg.krylov.recurrence import System
from gpucg.nonlinear.directions.base import NewtonType
from gpucg.nonlinear.directions.hessian import Hessian, is_sparse
from gpucg.nonlinear.directions.sparse_newton import SparseHessianSolver
from gpucg.nonlinear.problems import Problems
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse, ExplicitInverse
from gpucg.status import Status


class ColumnMap(Operator):
    """A function of whole batches as an operator."""

    accepts_fewer_columns = False

    def __init__(self, space: Space, function: Callable[[Block], Block]) -> None:
        super().__init__(space.backend, space.rows, space.dtype)
        self.function = function
        self.comm = space.comm

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        kernels.axpby(out, 1.0, self.function(v))


class TruncatedNewton(NewtonType):
    def __init__(
        self, space: Space, x: Block, g: Block, M: Operator | None, hessian: Hessian, named_M: Any = None
    ) -> None:
        """A `named_M` is built from each sparse Hessian."""
        super().__init__(space, x, g, M)
        self.hessian = hessian
        self.sparse = None if named_M is None else SparseHessianSolver(hessian.objective, named_M)
        self.first_norm = np.zeros(space.count)
        if not (hessian.hess or hessian.hessp):
            self.kernels.check_interval = 1  # A product past the end would cost an evaluation.

    def solve(self, problems: Problems, squared_gradient: HostArray) -> Block:
        """CG stops at curvature p·Hp ≤ 0, a test with no scale, and every iterate before that is downhill."""
        space = self.space
        norm = np.sqrt(squared_gradient)
        self.first_norm = np.where(self.first_norm > 0, self.first_norm, norm)
        # The forcing rule min(η, ‖g‖^ω), with ‖g‖ relative to its start so that the scale of f drops out.
        forcing = np.minimum(0.5, np.sqrt(norm / self.first_norm))
        wanted = (problems.each.direction.starting > 0) & ~problems.each.direction.follows_failure
        if self.sparse:
            given = self.hessian.given(self.x)
            if not is_sparse(given):
                raise ValueError(f"M is {self.sparse.solver.M!r}, so hess must return a sparse matrix.")
            return self.sparse.solve(given, self.x, self.g, forcing[0]) if wanted.any() else space.zeros()
        r = space.zeros()
        self.kernels.axpby(r, np.where(wanted, 1 / norm, 0.0), self.g)
        system = System(
            self.kernels, self._on_free_variables(self.hessian.action(self.x)), self._preconditioner()
        )
        d = iterate(ConjugateGradients, system, r, forcing, wanted * (3 * space.size + 10))[0]
        self.kernels.axpby(d, norm, d)
        return d

    def _preconditioner(self) -> ApproximateInverse | None:
        if not self.M:
            return None
        box = self.hessian.objective.box
        return ExplicitInverse(self._on_free_variables(self.precondition) if box else self.M)

    def _on_free_variables(self, function: Callable[[Block], Block]) -> ColumnMap:
        box = self.hessian.objective.box
        if not box:
            return ColumnMap(self.space, function)
        free = box.free(self.x, self.g)

        def restricted(v: Block) -> Block:
            return self.kernels.view(self.xp.where(free, function(v).array, 0.0), v.dtype)

        return ColumnMap(self.space, restricted)

    def negative_curvature(self, stationary: HostArray) -> tuple[Block, HostArray] | None:
        if not (self.hessian.hess or self.hessian.hessp):
            return None
        H = self._on_free_variables(self.hessian.action(self.x))
        return find_negative_curvature(self.space, H, self._on_free_variables(lambda v: v), stationary)


def find_negative_curvature(
    space: Space, H: ColumnMap, restricted: ColumnMap, stationary: HostArray
) -> tuple[Block, HostArray] | None:
    """CG from a random vector, until a direction has p·Hp < 0. `restricted` zeroes the held variables."""
    kernels = space.kernels
    r = restricted.function(columns.random_block(kernels, space.rows, space.count, space.dtype))
    target = epsilon(space.dtype) ** 0.5 * columns.norms(kernels, space.comm, r)
    limit = min(2 * space.size, 100)
    cg = ConjugateGradients(System(kernels, H), r, initial_table(target**2, stationary * limit, True, False))
    last = space.zeros()
    live = cg.scalars.read()[Row.LIVE] > 0
    while live.any():
        space.copy_where(last, live, cg.p)
        cg.step()
        live = cg.scalars.read()[Row.LIVE] > 0
    found = stationary & (cg.scalars.read()[Row.STATUS] == Status.NOT_POSITIVE_DEFINITE)
    kernels.axpby(last, np.where(found, 1 / columns.norms(kernels, space.comm, last), 0.0), last)
    return (last, found) if found.any() else None
