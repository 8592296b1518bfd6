"""One Solver for the systems of Newton's and Marquardt's steps, whose diagonals and weights keep changing."""

import importlib
from types import ModuleType
from typing import Any

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Csr
from gpucg.kernels.portable.sparse import row_numbers
from gpucg.linear.result import SolveResult
from gpucg.linear.solver import Solver


def sparse_module(backend: Backend) -> ModuleType:
    return importlib.import_module("scipy.sparse" if backend.on_host else "cupyx.scipy.sparse")


class ShiftedSolver:
    """It works on CuPy for a GPU, and otherwise on NumPy. The matrices are symmetric, and of that library."""

    def __init__(self, backend: Backend, M: Any) -> None:
        self.backend = backend if backend.name == "cuda" else HOST
        self.M = M
        self._solver: Solver | None = None

    def take(self, matrix: Any) -> None:
        self.diagonal = matrix.diagonal()
        # This gives every diagonal entry a place. Its value will be replaced.
        whole = (matrix + sparse_module(self.backend).diags(1 + 2 * abs(self.diagonal))).tocsr()
        whole.sum_duplicates()
        self._matrix = Csr(whole.indptr, whole.indices, whole.data, whole.shape)
        self._rows = row_numbers(self.backend.xp, self._matrix)

    def prepare(self, weights: Array, diagonal: Array) -> None:
        """Scale the rows and the columns by the weights, and put this in place of the diagonal."""
        matrix = self._matrix
        rows, columns = self._rows, matrix.indices
        values = self.backend.xp.where(
            rows == columns, diagonal[rows], matrix.data * (weights[rows] * weights[columns])
        )
        operand = self.backend.sparse_operand(matrix.with_values(values), dtype_of(values, "A"))
        if self._solver is None:
            self._solver = Solver(operand, M=self.M, check=False)
        else:
            self._solver.update(operand)

    def solve(self, b: Array, rtol: float) -> SolveResult:
        assert self._solver
        return self._solver.solve(b, rtol=rtol, on_failure="ignore")
