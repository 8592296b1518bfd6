"""Dense matrices, alone and in stacks."""

import copy

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, Block, Csr, DType, HostArray
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Casts, Operator

_CACHED_ROWS = 64  # So small a matrix stays in cache, and gains nothing from wide blocks.
_ENTRIES_AT_ONCE = 1 << 22  # Bounds the double-precision copy of a single-precision matrix.


class Dense(Operator):
    def __init__(self, backend: Backend, matrix: Array, dtype: DType, diagonal: Array = None) -> None:
        super().__init__(backend, matrix.shape[0], dtype)
        self.values = Casts(backend, matrix)
        self.diagonal = diagonal
        self.entries = self.rows**2
        self.cache_bound = backend.on_host and self.rows <= _CACHED_ROWS

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        kernels.multiply_dense(self.values(v.dtype), v, out)

    def residual(self, kernels: Kernels, x: Block, rhs: Block, out: Block, precise: bool = False) -> None:
        wide = np.promote_types(x.dtype, self.backend.sum_dtype)
        if not precise or wide == x.dtype:
            super().residual(kernels, x, rhs, out)
            return
        cast = self.backend.cast
        n = self.rows
        step = max(1, _ENTRIES_AT_ONCE // max(x.rows, 1))
        matrix = self.values(x.dtype)
        wide_x = cast(x.array, wide)
        strips = [cast(matrix[row : min(row + step, n), :], wide) @ wide_x for row in range(0, n, step)]
        kernels.assign(out, rhs.array - self.backend.xp.concat(strips))

    def local_matrix(self) -> Csr | None:
        xp = self.backend.xp
        values = self.values(self.dtype)
        rows, columns = xp.nonzero(values)
        indptr = xp.searchsorted(rows, xp.arange(self.rows + 1, dtype=rows.dtype, device=self.backend.device))
        return Csr(indptr, columns, values[values != 0], (self.rows, self.rows))


class Stack(Operator):
    """Many matrices. Column j of a block belongs to the matrix ``owners[j]``."""

    replayable = True

    def __init__(
        self, backend: Backend, matrices: Array, dtype: DType, diagonal: Array, batch_shape: tuple[int, ...]
    ) -> None:
        super().__init__(backend, matrices.shape[1], dtype)
        self.matrices = Casts(backend, matrices)
        self.diagonal = diagonal
        self.batch_shape = batch_shape
        self.owners: HostArray = np.arange(matrices.shape[0])
        self.entries = len(self.owners) * self.rows**2

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        kernels.multiply_stack(self.matrices(v.dtype), self.owners, v, out)

    def residual(self, kernels: Kernels, x: Block, rhs: Block, out: Block, precise: bool = False) -> None:
        kernels.multiply_stack(self.matrices(x.dtype), self.owners, x, out, precise)
        kernels.axpby(out, 1.0, rhs, -1.0, out)

    def diagonal_by_column(self) -> Array:
        return self.backend.take(self.diagonal, self.owners, axis=1)

    def for_columns(self, columns: HostArray) -> Operator:
        owners = self.owners[columns]
        chosen: Dense | Stack
        if len(owners) and (owners == owners[0]).all():
            owner = int(owners[0])
            chosen = Dense(
                self.backend,
                self.matrices.array[owner, :, :],
                self.dtype,
                self.diagonal[:, owner : owner + 1],
            )
        else:
            chosen = copy.copy(self)
            chosen.owners = owners
        chosen.exponent = self.exponent[columns]
        chosen.scale_range = self.scale_range
        return chosen
