"""The fused CUDA kernels for a minimisation."""

from typing import Any

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Block, HostArray
from gpucg.kernels.cuda.source import instance
from gpucg.kernels.cuda.vectors import CudaVectorKernels
from gpucg.kernels.protocol.minimization import (
    GRADIENT_ROWS,
    LINE_ROWS,
    MOST_FUSED_PAIRS,
    PRECONDITIONED_ROWS,
    ROW_OF,
    FusedLimitedMemory,
    Secant,
)
from gpucg.kernels.protocol.vectors import Allreduce, Coefficient
from gpucg.kernels.rowwise.limited_memory import figures_per_problem
from gpucg.kernels.shapes import check_launch

# For up to so many rows, one block runs the two loops of L-BFGS in the time that their launches take.
_BLOCK_ROWS = 200_000
_GRADIENT_SUMS = 7


class CudaMinimizeKernels(CudaVectorKernels):
    def measure_trial(
        self,
        out: HostArray,
        values: Array,
        new: Block,
        old: Block,
        d: Block,
        z: Block | None,
        line: Block | None,
    ) -> None:
        table = self.backend.cupy.empty((len(out), new.columns), dtype=FLOAT64)
        table[ROW_OF["value"]] = values
        self._totals("gradient_products", _GRADIENT_SUMS, new, new, old, d, out=table[GRADIENT_ROWS])
        self._totals("max_abs", 1, new, new, out=table[ROW_OF["gradient_norm"] :])
        if z:
            about_z = self.backend.cupy.empty((_GRADIENT_SUMS, new.columns), dtype=FLOAT64)
            self._totals("gradient_products", _GRADIENT_SUMS, new, z, new, old, out=about_z)
            table[PRECONDITIONED_ROWS] = about_z[: PRECONDITIONED_ROWS.stop - PRECONDITIONED_ROWS.start]
        if line:
            self._totals("dots", 2, new, line, old, line, out=table[LINE_ROWS])
        read = table.get()
        out[: GRADIENT_ROWS.stop] = read[: GRADIENT_ROWS.stop]
        if z:
            out[PRECONDITIONED_ROWS] = read[PRECONDITIONED_ROWS]
        if line:
            out[LINE_ROWS] = read[LINE_ROWS]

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
        first, second, third = (self._coefficient(value, x) for value in (step, finished, share))
        self.launcher.over_block("take_step", x, x, g, *first, d, *second, new, s, y, *third, *sums)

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
        arguments = weights, moves, changes, *self._coefficient(1.0 * due, weights)
        check_launch("renew_scaling", weights, arguments)
        self.launcher.run(
            instance("renew_scaling", weights.dtype), (k, 1), np.int64(n), np.int64(k), *arguments
        )

    def limited_memory(self, like: Block, memory: int) -> FusedLimitedMemory | None:
        n, k = like.array.shape
        if memory > MOST_FUSED_PAIRS or n > _BLOCK_ROWS * k:
            return None
        stored = self.backend.cupy.empty((k, memory, 2, n), dtype=like.dtype)
        figures = self.backend.cupy.zeros((k, figures_per_problem(n, memory)), dtype=FLOAT64)
        sizes = np.int64(n), np.int64(k), np.int64(memory)

        def run(
            d: Block, g: Block, secant: Secant, scaling: Any, pairs: Any, weight: Any, fallback: Any
        ) -> None:
            numbers = (
                *self._coefficient(1.0 * pairs, like),
                *self._coefficient(weight, like),
                *self._coefficient(fallback, like),
            )
            check_launch("limited_memory", like, (d, g, secant.s, secant.y, scaling))
            vectors = d, g, secant.s, secant.y, scaling, stored, figures
            self.launcher.run(instance("limited_memory", like.dtype), (k, 1), *sizes, *numbers, *vectors)

        return run
