"""The directions that keep an N×N matrix for each problem: Newton, BFGS and SR1."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray, epsilon
from gpucg.nonlinear.directions.base import NewtonType
from gpucg.nonlinear.directions.hessian import Hessian, is_sparse
from gpucg.nonlinear.directions.modification import reflect_eigenvalues
from gpucg.nonlinear.directions.newton_cg import ColumnMap, find_negative_curvature
from gpucg.nonlinear.directions.sparse_newton import SparseHessianSolver
from gpucg.nonlinear.problems import Problems
from gpucg.nonlinear.space import Space
from gpucg.operators.base import Operator

MOST_ENTRIES = 10**8  # An update holds about four arrays of this size.
_SPARSE_RTOL = 1e-8
Modification = Callable[[Any, Array, Array], Array]


def require_few_variables(method: str, space: Space) -> None:
    if space.count * space.rows**2 > MOST_ENTRIES:
        size = space.count * space.rows**2 * space.dtype.itemsize / 2**30
        raise ValueError(
            f"method is {method!r}, whose {space.rows} x {space.rows} matrices would take "
            f"{size:,.1f} GiB (the limit is {MOST_ENTRIES:.0e} entries); "
            "use 'lbfgs' or 'newton-cg', or 'newton' with a sparse hess."
        )


class _Dense(NewtonType):
    def vectors(self, block: Block) -> Array:
        return block.array.mT[:, :, None]

    def numbers(self, values: HostArray) -> Array:
        return self.space.backend.cast(self.on_device(1.0 * values), self.space.dtype)[:, None, None]

    def block(self, vectors: Array) -> Block:
        return self.kernels.load(vectors[:, :, 0].mT, self.space.dtype)

    def modified_solve(self, matrices: Array, modification: Modification) -> Block:
        return self.block(modification(self.xp, self.finite_or_zero(matrices), self.vectors(self.g)))

    def finite_or_zero(self, matrices: Array) -> Array:
        """One matrix that is not finite would make LAPACK raise for the whole batch."""
        is_finite = self.xp.all(self.xp.isfinite(matrices), axis=(1, 2), keepdims=True)
        return self.xp.where(is_finite, matrices, 0.0)


class Newton(_Dense):
    def __init__(
        self, space: Space, x: Block, g: Block, hessian: Hessian, modification: Modification
    ) -> None:
        super().__init__(space, x, g, None)
        self.hessian = hessian
        self.modification = modification
        self.sparse = SparseHessianSolver(hessian.objective, "cholesky")

    def solve(self, problems: Problems, squared_gradient: HostArray) -> Block:
        given = self.hessian.given(self.x)
        if is_sparse(given):
            proposal = self.sparse.solve(given, self.x, self.g, _SPARSE_RTOL)
        else:
            require_few_variables("newton", self.space)
            proposal = self.modified_solve(self.hessian.matrices(self.x, given), self.modification)
        self.kernels.axpby(proposal, 1.0 * ~problems.each.direction.follows_failure, proposal)
        return proposal

    def negative_curvature(self, stationary: HostArray) -> tuple[Block, HostArray] | None:
        if not self.space.rows:
            return None
        xp = self.xp
        given = self.hessian.given(self.x)
        if is_sparse(given):
            H = ColumnMap(self.space, self.hessian.action_of(given))
            return find_negative_curvature(self.space, H, ColumnMap(self.space, self.space.copy), stationary)
        require_few_variables("newton", self.space)
        values, vectors = xp.linalg.eigh(self.finite_or_zero(self.hessian.matrices(self.x, given)))
        negative = values[:, 0] < -(epsilon(self.space.dtype) ** 0.5) * xp.abs(values[:, -1])
        found = stationary & self.space.backend.to_numpy(negative)
        return (self.block(vectors[:, :, :1]), found) if found.any() else None


class _Updated(_Dense):
    """A matrix that starts at zero, is given its scale by the first step, and is updated by every step."""

    uses_secant = True

    def __init__(self, space: Space, x: Block, g: Block, M: Operator | None) -> None:
        super().__init__(space, x, g, M)
        backend = space.backend
        self.identity = self.xp.eye(space.rows, dtype=backend.native(space.dtype), device=backend.device)
        self.matrix = self.numbers(np.zeros(space.count)) * self.identity
        self.blank = np.ones(space.count, bool)

    def update(self, problems: Problems, squared_gradient: HostArray) -> None:
        xp = self.xp
        each = problems.each
        restarts = each.direction.restarts
        if restarts.any():
            self.matrix = xp.where(self.numbers(restarts) > 0, 0.0, self.matrix)
            self.blank = self.blank | restarts
        moved = (each.move.finished > 0) & ~restarts
        gets_scale = self.blank & moved & (each.move.sy > 0)
        if gets_scale.any():
            first = self.first_matrix(self.numbers(each.direction.gradient_factor))
            self.matrix = xp.where(self.numbers(gets_scale) > 0, first, self.matrix)
            self.blank = self.blank & ~gets_scale
        is_safe, change = self.secant_update(self.vectors(self.secant.s), self.vectors(self.secant.y))
        is_due = self.numbers(moved & ~self.blank) > 0
        self.matrix = self.matrix + xp.where(is_safe & is_due, change, 0.0)
        super().update(problems, squared_gradient)

    def first_matrix(self, inverse_curvature: Array) -> Array:
        raise NotImplementedError

    def secant_update(self, s: Array, y: Array) -> tuple[Array, Array]:
        """Whether it is safe to update, and the change that then meets the secant condition."""
        raise NotImplementedError


class Bfgs(_Updated):
    """Keeps the inverse H of B, so that a step costs O(N²)."""

    def first_matrix(self, inverse_curvature: Array) -> Array:
        return inverse_curvature * self.identity

    def secant_update(self, s: Array, y: Array) -> tuple[Array, Array]:
        Hy = self.matrix @ y
        sy = s.mT @ y
        half = (s / sy) * ((1 + y.mT @ Hy / sy) / 2 * s - Hy).mT
        return sy > 0, half + half.mT

    def solve(self, problems: Problems, squared_gradient: HostArray) -> Block:
        return self.block(self.matrix @ self.vectors(self.g))


class SymmetricRankOne(_Updated):
    """Keeps B, which may be indefinite; reflecting its eigenvalues keeps d downhill."""

    def first_matrix(self, inverse_curvature: Array) -> Array:
        return 2 * self.identity / inverse_curvature  # Without the 2, the first update makes B singular.

    def secant_update(self, s: Array, y: Array) -> tuple[Array, Array]:
        xp = self.xp
        w = y - self.matrix @ s
        ws = w.mT @ s
        lengths = xp.sqrt(w.mT @ w) * xp.sqrt(s.mT @ s)
        return xp.abs(ws) > epsilon(self.space.dtype) ** 0.5 * lengths, (w / ws) * w.mT

    def solve(self, problems: Problems, squared_gradient: HostArray) -> Block:
        return self.modified_solve(self.matrix, reflect_eigenvalues)
