"""The fused CUDA kernels for vectors, and the room that their reductions need."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpucg.backends.cupy import CudaBackend
from gpucg.backends.storage import FLOAT64, Array, Block, real_dtype
from gpucg.kernels.cuda import entrywise
from gpucg.kernels.cuda.faults import SET_UP, is_sound
from gpucg.kernels.cuda.launching import Launcher, lanes_for
from gpucg.kernels.cuda.portable import PortableCudaKernels
from gpucg.kernels.cuda.source import instance
from gpucg.kernels.protocol.vectors import Coefficient, noise_at
from gpucg.kernels.shapes import check_per_column, check_weights

NO_REDUCTION = (None, None, None, None, np.int32(0), np.int32(0))


class CudaVectorKernels(PortableCudaKernels):
    kind = "tuned"

    def __init__(self, backend: CudaBackend, functions: Mapping[str, Any]) -> None:
        super().__init__(backend)
        self.launcher = Launcher(backend, functions)
        # A graph holds bare addresses, so these stay for as long as the call does.
        self._reduction_space: dict[tuple[int, int], tuple[Array, Array]] = {}

    def axpby(
        self, out: Block, a: Coefficient, x: Block, b: Coefficient = 0.0, y: Block | None = None
    ) -> None:
        if not out.dtype == x.dtype == (y or x).dtype:  # Only between the rounds of mixed precision.
            super().axpby(out, a, x, b, y)
            return
        first, second = (self._coefficient(value, out) for value in (a, b))
        self.launcher.over_block("axpby", out, out, *first, x, *second, y)

    def scale_rows(self, out: Block, weights: Array, v: Block) -> None:
        check_weights("scale_rows", weights, v)
        name = instance("scale_rows", v.dtype, out.dtype)
        weights = self.backend.cast(weights, real_dtype(v.dtype))
        self.launcher.over_block(name, v, out, weights, np.int32(weights.shape[1] > 1), v, typed=False)

    def noise(self, count: int) -> Array:
        if not is_sound(self.backend, SET_UP):
            return super().noise(count)
        return entrywise.each(self.backend, noise_at, self.backend.cupy.arange(count))

    def dots(self, x: Block, y: Block) -> Array:
        return self._totals("dots", 2, x, x, y, None)[0, :]

    def max_abs(self, x: Block) -> Array:
        return self._totals("max_abs", 1, x, x)[0, :]

    def scaled_squares(self, r: Block, b: Block, x: Block, scales: Array) -> Array:
        check_weights("scaled_squares", scales, r)
        divisors = self.backend.cast(scales, FLOAT64), np.int32(scales.shape[1] > 1)
        return self._totals("scaled_squares", 3, r, r, b, x, *divisors)

    def gradient_products(self, new: Block, old: Block, d: Block) -> Array:
        return self.xp.concat(
            [self._totals("gradient_products", 7, new, new, old, d), self.max_abs(new)[None, :]]
        )

    def _coefficient(self, value: Coefficient, over: Block) -> tuple[Array | None, np.float64]:
        if isinstance(value, float) or (isinstance(value, np.ndarray) and value.size == 1):
            return None, np.float64(np.ravel(value)[0])
        check_per_column("with coefficients", over.columns, value)
        if isinstance(value, np.ndarray):  # This copy goes through pinned memory, so the host need not wait.
            return self.backend.cupy.array(value, dtype=FLOAT64, blocking=False), np.float64(0)
        return self.backend.cast(value, FLOAT64), np.float64(0)

    def _totals(self, kernel: str, count: int, over: Block, *arguments: Any, out: Array = None) -> Array:
        totals = self.backend.cupy.empty((count, over.columns), dtype=FLOAT64) if out is None else out
        self.launcher.over_block(
            kernel, over, *arguments, *self._space(count, over.columns), totals, *NO_REDUCTION[-3:]
        )
        return totals

    def _space(self, count: int, columns: int) -> tuple[Array, Array]:
        """Room for each block's partial results, and the tickets, which the kernels leave at zero."""
        if (count, columns) not in self._reduction_space:
            across, down = self.launcher.grid(2**62, columns, lanes_for(columns))
            cupy = self.backend.cupy
            space = cupy.empty(down * count * columns, dtype=FLOAT64), cupy.zeros(across, dtype=np.uint32)
            self._reduction_space[count, columns] = space
        return self._reduction_space[count, columns]
