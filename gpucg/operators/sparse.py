"""Sparse matrices."""

from typing import Any

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.storage import Array, Block, Csr, DType
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator


class Sparse(Operator):
    replayable = cache_bound = True
    matrix: Csr

    def __init__(self, backend: Backend, matrix: Csr, diagonal: Array = None) -> None:
        super().__init__(backend, matrix.shape[0], dtype_of(matrix.data, "A"))
        self.matrix = self.own_rows = matrix
        self.diagonal = diagonal
        self.entries = matrix.entries

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        kernels.multiply(self.matrix, v, out)

    def residual(self, kernels: Kernels, x: Block, rhs: Block, out: Block, precise: bool = False) -> None:
        kernels.multiply(self.matrix, x, out, rhs, precise=precise)

    def relax(self, kernels: Kernels, x: Block, rhs: Block, weights: Array, out: Block) -> None:
        kernels.multiply(self.matrix, x, out, rhs, weights)

    def product_and_step_length(self, kernels: Kernels, p: Block, q: Block, scalars: Any) -> None:
        kernels.product_and_step_length(self.matrix, p, q, scalars)


def moved(matrix: Csr, backend: Backend, dtype: DType | None = None) -> Csr:
    """A matrix from the host or the sparse kernels, on the backend of the solve."""
    indptr, indices, data = map(backend.asarray, matrix.arrays)
    data = data if dtype is None else backend.cast(data, dtype)
    return Csr(indptr, indices, data, matrix.shape, matrix.hermitian, matrix.ordered)
