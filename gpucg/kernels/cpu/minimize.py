"""The compiled loops for a minimisation."""

from typing import Any

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.cpu.layout import NO_LANES
from gpucg.kernels.cpu.runtime.program import Program
from gpucg.kernels.cpu.vectors import CpuVectorKernels, arrays
from gpucg.kernels.protocol.minimization import MOST_FUSED_PAIRS, FusedLimitedMemory, Secant
from gpucg.kernels.protocol.vectors import Allreduce, Coefficient
from gpucg.kernels.rowwise.limited_memory import figures_per_problem
from gpucg.kernels.shapes import check_launch, check_per_column


class CpuMinimizeKernels(CpuVectorKernels):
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
        if isinstance(step, float):
            super().take_step(x, g, step, d, finished, new, secant)
            return
        s, y, share, moves, changes = secant or (None, None, None, None, None)
        check_launch("take_step", x, (g, d, new, s, y, moves, changes))
        check_per_column("take_step", x.columns, step, finished, share)
        arguments = arrays((g, step, d, finished, new, s, y, share if moves else None, moves, changes))
        program = Program(self.threads)
        program.add("minimize.take_step", NO_LANES, (x.rows, 1), x.columns, *arguments, work=8 * x.array.size)
        program.run()
        self.axpby(x, 1.0, x, step, d)

    def renew_scaling(
        self,
        weights: Block,
        moves: Block,
        changes: Block,
        due: HostArray,
        allreduce: Allreduce,
    ) -> None:
        """In a batch, few are due at a time."""
        chosen = np.flatnonzero(due)
        blocks = (weights, moves, changes)
        parts = blocks if due.all() else tuple(self.take_columns(block, chosen) for block in blocks)
        super().renew_scaling(parts[0], parts[1], parts[2], due[chosen], allreduce)
        for block, part in zip(blocks, parts, strict=True):
            if part is not block:
                block.array[:, chosen] = part.array

    def limited_memory(self, like: Block, memory: int) -> FusedLimitedMemory | None:
        """For a lone problem, the reference's four products on BLAS are faster."""
        n, k = like.array.shape
        if k == 1 or memory > MOST_FUSED_PAIRS:
            return None
        stored = np.empty((k, memory, 2, n), like.dtype)
        figures = np.zeros((k, figures_per_problem(n, memory)))

        def run(
            d: Block, g: Block, secant: Secant, scaling: Any, pairs: Any, weight: Any, fallback: Any
        ) -> None:
            check_launch("limited_memory", like, (d, g, secant.s, secant.y, scaling))
            check_per_column("limited_memory", k, pairs, weight, fallback)
            numbers = n, k, memory, pairs, weight, fallback
            vectors = arrays((d, g, secant.s, secant.y, scaling, stored, figures))
            program = Program(self.threads)
            program.add("minimize.limited_memory", NO_LANES, (k, 1), *numbers, *vectors, work=2 * stored.size)
            program.run()

        return run
