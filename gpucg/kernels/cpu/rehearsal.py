"""Compiles the loops of a usual sparse solve into the cache, roughly from the last needed to the first."""

import gc
import os
import sys

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import Csr, DType, double_dtype, real_dtype, single_dtype
from gpucg.kernels.cpu.kernels import CpuKernels
from gpucg.kernels.cpu.sparse import CpuSparseKernels
from gpucg.kernels.scalars import initial_table

_ROWS, _MANY_COLUMNS = 32, 1 << 17


def rehearse(dtype: DType, columns: int, multigrid: bool) -> None:
    kernels, weights = CpuKernels(HOST), np.ones((_ROWS, 1), real_dtype(dtype))
    x, single = (kernels.zeros(_ROWS, columns, kind) for kind in (dtype, single_dtype(dtype)))
    scalars = kernels.scalars(initial_table(np.zeros(columns), np.ones(columns), True, False), _ROWS)
    step = weights.astype(real_dtype(single.dtype))

    def iteration() -> None:
        kernels.max_abs(x)
        kernels.multiply(_identity(dtype), x, x, x, precise=True)
        kernels.update_iterate(x, x, x, weights, scalars)
        kernels.product_and_step_length(_identity(dtype), x, x, scalars)

    def cycle() -> None:
        kernels.update_iterate(x, x, x, None, scalars)
        kernels.step_residual(x, x, scalars)
        kernels.scale_rows(single, weights, x)
        kernels.scale_rows(x, step, single)
        for width in (_ROWS, _MANY_COLUMNS):  # As diagonals, and with indices.
            kernels.multiply(_identity(single.dtype, width), single, single, single, step)
            kernels.multiply(_identity(single.dtype, width), single, single, single)
        kernels.multiply(_identity(single.dtype, _MANY_COLUMNS), single, single)

    kernels.repeater(iteration, scalars, replayable=True)  # This records it, and runs nothing.
    if multigrid:
        sparse, A, numbers = CpuSparseKernels(), _identity(double_dtype(dtype)), np.arange(_ROWS)
        sparse.product(A, A)
        kernels.repeater(cycle, scalars, replayable=True)
        if dtype.kind == "f":
            sparse.interpolation(A, np.zeros(_ROWS, np.uint8), A.indices, A, A.data, (numbers, numbers), 1)


def _identity(dtype: DType, columns: int = _ROWS) -> Csr:
    numbers = np.arange(_ROWS + 1, dtype=np.int32)
    return Csr(numbers, numbers[:-1], np.ones(_ROWS, dtype), (_ROWS, columns))


if __name__ == "__main__":
    gc.disable()
    if hasattr(os, "nice"):
        os.nice(10)  # It must not slow the solve that it serves.
    rehearse(np.dtype(sys.argv[1]), int(sys.argv[2]), sys.argv[3] == "True")
