"""Newton's direction from a sparse Hessian, through a Solver. An indefinite one has its diagonal raised."""

from typing import Any

import numpy as np

from gpucg.backends.storage import FLOAT64, Block
from gpucg.linear.shifted import ShiftedSolver
from gpucg.nonlinear.objective import Objective
from gpucg.operators.rectangular import checked_rows
from gpucg.status import Status

_LEAST_SHIFT = 1e-3  # This is relative to the largest entry, as in Nocedal and Wright's Algorithm 3.3.
_SHIFT_GROWTH = 4
_MOST_ATTEMPTS = 30


class SparseHessianSolver:
    def __init__(self, objective: Objective, M: Any) -> None:
        self.objective = objective
        self.space = space = objective.space
        self.solver = ShiftedSolver(space.backend, M)
        self.backend = self.solver.backend
        self._last_shift = 0.0

    def solve(self, hessian: Any, x: Block, g: Block, rtol: float) -> Block:
        """B⁻¹ g, where B is the Hessian on the free variables, plus a shift that makes it definite."""
        space = self.space
        backend = self.backend
        xp = backend.xp
        if space.batched or tuple(hessian.shape) != (space.rows, space.rows):
            raise ValueError(
                f"hess returned a sparse matrix of shape {tuple(hessian.shape)}; it must have "
                f"shape {(space.rows, space.rows)}, and a batch needs dense arrays or hessp."
            )
        matrix = backend.sparse_operand(checked_rows("The result of hess", hessian, backend), FLOAT64)
        matrix = (matrix + matrix.T) * float(np.ldexp(0.5, -self.objective.exponent[0]))
        largest = backend.largest(xp.abs(matrix.data))
        if not 0 < largest < np.inf:
            return space.zeros()
        gradient = backend.cast(backend.asarray(g.array[:, 0]), FLOAT64)
        box = self.objective.box
        is_free = backend.asarray(box.free(x, g)[:, 0]) if box else xp.ones(space.rows, dtype=bool)
        self.solver.take(matrix)
        diagonal = xp.where(is_free, self.solver.diagonal, largest)

        least = -backend.largest(-diagonal)
        shift = 0.0 if least > 0 else _LEAST_SHIFT * largest - 2 * least
        for _ in range(_MOST_ATTEMPTS):
            self.solver.prepare(1.0 * is_free, diagonal + shift)
            result = self.solver.solve(gradient, rtol)
            if int(result.status) in (Status.CONVERGED, Status.STAGNATED):
                break
            # The last iterate's shift is a good guess, but it must be able to fade.
            first = self._last_shift / _SHIFT_GROWTH or _LEAST_SHIFT * largest
            shift = max(_SHIFT_GROWTH * shift, first)
        self._last_shift = shift
        return space.kernels.load(space.backend.asarray(result.x[:, None]), space.dtype)
