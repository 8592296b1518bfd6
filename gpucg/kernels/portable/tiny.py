"""The portable kernels with fewer calls to NumPy, for problems so small that only the calls take time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Block, Csr, HostArray
from gpucg.kernels.portable.kernels import PortableKernels
from gpucg.kernels.protocol import Allreduce, Step
from gpucg.kernels.scalar_rules import ALPHA, BETA, CURVATURE, LIVE, LOG, RESIDUAL, update_column_scalars
from gpucg.kernels.scalars import Scalars

_MOST_COLUMNS = 8  # Up to here, a Python loop over the columns beats array operations.
_DENSE_ROWS = 128  # Up to here, a dense product takes less time than calling SciPy's sparse one.


class TinyScalars:
    """The table as a flat list."""

    def __init__(self, table: HostArray) -> None:
        self.table: list[float] = table.ravel().tolist()
        self.columns, self.logging = table.shape[1], len(table) > LOG

    def __getitem__(self, row: int) -> HostArray:
        return np.array(self.row(row))

    def row(self, row: int) -> list[float]:
        return self.table[row * self.columns : (row + 1) * self.columns]

    def read(self) -> HostArray:
        return np.array(self.table).reshape(-1, self.columns)

    def update_alpha(self, curvature: HostArray) -> None:
        for column, value in enumerate(curvature.tolist()):
            update_column_scalars(self.table, self.columns, column, CURVATURE, value, 0.0, False)

    def update_beta(self, squared_norm: HostArray, rho: HostArray) -> None:
        for column, (first, second) in enumerate(zip(squared_norm.tolist(), rho.tolist(), strict=True)):
            update_column_scalars(self.table, self.columns, column, RESIDUAL, first, second, self.logging)


def _dots(x: HostArray, y: HostArray) -> Array:
    return np.vecdot(x.T, y.T).real


def _needs_no_care(scalars: Any, block: Block, allreduce: Allreduce = None) -> bool:
    """No column has ended and must be masked, and no sum must be widened or shared."""
    return (
        not allreduce and block.dtype.char in "dD" and type(scalars) is TinyScalars and all(scalars.row(LIVE))
    )


class TinyKernels(PortableKernels):
    def scalars(self, table: HostArray, rows: int) -> Scalars:
        return TinyScalars(table) if 0 < table.shape[1] <= _MOST_COLUMNS else super().scalars(table, rows)

    def product_and_step_length(
        self, matrix: Csr, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        if matrix.shape[0] > _DENSE_ROWS or not _needs_no_care(scalars, p, allreduce):
            super().product_and_step_length(matrix, p, q, scalars, allreduce)
            return
        if "dense" not in matrix.packed:
            matrix.packed["dense"] = self.backend.csr_to_host(matrix).toarray()
        q.array = matrix.packed["dense"] @ p.array
        scalars.update_alpha(_dots(p.array, q.array))

    def step_length(self, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        if _needs_no_care(scalars, p, allreduce):
            scalars.update_alpha(_dots(p.array, q.array))
        else:
            super().step_length(p, q, scalars, allreduce)

    def update_residual(
        self, r: Block, q: Block, weights: Array | None, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        if _needs_no_care(scalars, r, allreduce):
            r.array = residual = r.array - scalars[ALPHA] * q.array
            z = residual if weights is None else weights * residual
            scalars.update_beta(_dots(residual, residual), _dots(residual, z))
        else:
            super().update_residual(r, q, weights, scalars, allreduce)

    def update_iterate(self, x: Block, p: Block, z: Block, weights: Array | None, scalars: Any) -> None:
        if _needs_no_care(scalars, x):
            x.array = x.array + scalars[ALPHA] * p.array
            p.array = (z.array if weights is None else weights * z.array) + scalars[BETA] * p.array
        else:
            super().update_iterate(x, p, z, weights, scalars)

    def repeater(self, step: Step, scalars: Scalars, replayable: bool) -> Callable[[int], None]:
        if not (replayable and isinstance(scalars, TinyScalars)):
            return super().repeater(step, scalars, replayable)

        def repeat(most: int) -> None:
            live = scalars.row(LIVE)
            for _ in range(most):
                step()
                if scalars.row(LIVE) != live:  # The caller may want to drop that column.
                    break

        return repeat
