"""The fused CUDA kernels for a minimisation."""

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Block, HostArray
from gpucg.kernels.cuda.source import instance
from gpucg.kernels.cuda.vectors import CudaVectorKernels
from gpucg.kernels.protocol import (
    MOST_FUSED_PAIRS,
    Allreduce,
    Coefficient,
    LimitedMemoryStep,
    Secant,
)

# For so many, one block runs the two loops of L-BFGS in the time that their launches take.
_BLOCK_ROWS = 200_000


class CudaMinimizeKernels(CudaVectorKernels):
    def survey(
        self,
        out: HostArray,
        values: Array,
        new: Block,
        old: Block,
        d: Block,
        z: Block | None,
        line: Block | None,
    ) -> None:
        table = self.backend.cupy.empty(
            (len(out) + 4, new.columns), dtype=FLOAT64
        )  # z gives 4 sums too many.
        table[0] = values
        self._totals("gradient_products", 7, new, new, old, d, out=table[1:8])
        self._totals("max_abs", 1, new, new, out=table[8:9])
        if z:
            self._totals("gradient_products", 7, new, z, new, old, out=table[9:16])
        if line:
            self._totals("dots", 2, new, line, old, line, out=table[16:])
        read = table[: len(table) if line else 12 if z else 9].get()
        out[:9], out[9:12], out[12:] = read[:9], read[9:12] if z else 0, read[16:] if line else 0

    def take_step(
        self,
        x: Block,
        g: Block,
        step: Coefficient,
        d: Block,
        finished: Coefficient,
        new: Block,
        secant: Secant | None,
    ) -> None:
        s, y, share, *sums = secant or (None, None, 0.0, None, None)
        first, second, third = map(self._coefficient, (step, finished, share))
        self._launcher.over_block("take_step", x, x, g, *first, d, *second, new, s, y, *third, *sums)

    def renew_scaling(
        self,
        weights: Block,
        moves: Block,
        changes: Block,
        due: HostArray,
        allreduce: Allreduce,
    ) -> None:
        n, k = weights.array.shape
        if allreduce or n > _BLOCK_ROWS * k:
            super().renew_scaling(weights, moves, changes, due, allreduce)
            return
        arguments = weights, moves, changes, *self._coefficient(1.0 * due)
        self._launcher.run(
            instance("renew_scaling", weights.dtype), (k, 1), np.int64(n), np.int64(k), *arguments
        )

    def limited_memory(self, like: Block, memory: int) -> LimitedMemoryStep | None:
        (n, k), cupy = like.array.shape, self.backend.cupy
        if memory > MOST_FUSED_PAIRS or n > _BLOCK_ROWS * k:
            return None
        kept = cupy.empty((k, memory, 2, n), dtype=like.dtype), cupy.zeros((k, memory + 2), dtype=FLOAT64)
        name, sizes = instance("limited_memory", like.dtype), (np.int64(n), np.int64(k), np.int32(memory))

        def step(
            d: Block, g: Block, s: Block, y: Block, scaling: Array, weight: Coefficient, fallback: Coefficient
        ) -> None:
            numbers = *self._coefficient(weight), *self._coefficient(fallback)
            self._launcher.run(name, (k, 1), *sizes, d, g, s, y, scaling, *numbers, *kept)

        return step
