"""The compiled loops for a minimisation."""

from typing import Any

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.cpu.layout import NO_LANES
from gpucg.kernels.cpu.runtime.program import Program
from gpucg.kernels.cpu.vectors import CpuVectorKernels
from gpucg.kernels.portable.compact import CompactPairs
from gpucg.kernels.protocol import (
    MOST_FUSED_PAIRS,
    Allreduce,
    Coefficient,
    LimitedMemoryStep,
    Secant,
)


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
        parts = g, step, d, finished, new, *(secant or [None] * 5)
        arguments = (
            part.array if isinstance(part, Block) else None if isinstance(part, float) else part
            for part in parts
        )
        program = Program(self.threads)
        program.add(
            "minimize.take_step", NO_LANES, (x.rows, 1), x.columns, *arguments, work=8 * x.array.size
        ).run()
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
        chosen, blocks = np.flatnonzero(due), (weights, moves, changes)
        parts = blocks if due.all() else tuple(self.take_columns(block, chosen) for block in blocks)
        super().renew_scaling(parts[0], parts[1], parts[2], due[chosen], allreduce)
        for block, part in zip(blocks, parts, strict=True):
            if part is not block:
                block.array[:, chosen] = part.array

    def limited_memory(self, like: Block, memory: int) -> LimitedMemoryStep | None:
        n, k = like.array.shape
        if k == 1:
            return CompactPairs(like, memory)
        if memory > MOST_FUSED_PAIRS:
            return None
        pairs, figures = np.empty((k, memory, 2, n), like.dtype), np.zeros((k, memory + 2))
        work = np.empty((self.threads, n + memory + 16))

        def step(d: Block, g: Block, s: Block, y: Block, *numbers: Any) -> None:
            arguments = n, k, memory, d.array, g.array, s.array, y.array, *numbers, pairs, figures, work
            program = Program(self.threads)
            program.add("minimize.limited_memory", NO_LANES, (k, 1), *arguments, work=2 * pairs.size).run()

        return step
