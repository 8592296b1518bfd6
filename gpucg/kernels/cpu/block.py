"""Block CG's steps on the CPU."""

from collections.abc import Callable

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Block, HostArray, double_dtype
from gpucg.kernels.protocol.iteration import dependence
from gpucg.kernels.rowwise.block_cg import WORK_MATRICES
from gpucg.kernels.scalars import Row
from gpucg.kernels.shapes import check_product

_MOST_LOOP_COLUMNS = 128  # For wider blocks, BLAS is faster than our loops.


class CpuBlockSteps:
    def __init__(
        self,
        like: Block,
        table: HostArray,
        parts: int,
        launch: Callable[..., None],
        once: Callable[..., None],
    ) -> None:
        """`launch` runs a loop over a block, and `once` one over the table."""
        k = like.columns
        wide = double_dtype(like.dtype)
        self.launch = launch
        self.once = once
        # The other blocks are multiplied by BLAS, whose calls cannot be recorded.
        self.replayable = like.dtype.kind == "f" and 1 < k <= _MOST_LOOP_COLUMNS
        self.partials = np.zeros((2, parts, k, k), wide)
        self.results = np.zeros((2, k, k), like.dtype)
        work = np.zeros((WORK_MATRICES, k, k), wide)
        self.C = work[0]
        self.C[...] = np.eye(k)
        tolerance = np.array([dependence(like.dtype, FLOAT64)])
        self.state = k, parts, self.partials, tolerance, work, np.zeros(k), self.results, table
        self.logging = int(len(table) > Row.LOG)

    def step_lengths(self, s: Block, t: Block) -> tuple[Array, Array]:
        self._gram(s, t, self.partials[0])
        self.once("block.step_lengths", s.columns, *self.state)
        return self.results[0], self.results[1]

    def normalise(self, v: Block, z: Block) -> tuple[Array, Array]:
        self._gram(v, z, self.partials[0])
        self._gram(v, v, self.partials[1])
        self.once("block.normalise", v.columns, *self.state, self.logging)
        return self.results[0], self.results[1]

    def mix(self, out: Block, x: Block, coefficients: Array, base: Block | None = None) -> None:
        check_product("mix", x.array.shape, Block(coefficients, x.dtype), out, base)
        if self.replayable:
            self.launch("products.dense", x, x, x.columns, coefficients, out, base, work=_work(x))
        elif base:
            np.add(base.array, x.array @ coefficients, out=out.array)
        else:
            np.matmul(x.array, coefficients, out=out.array)

    def _gram(self, x: Block, y: Block, partials: HostArray) -> None:
        if self.replayable:
            self.launch("block.gram", x, x, y, partials, dtype=FLOAT64, work=_work(x))
        else:
            np.matmul(x.array.T.conj(), y.array, out=partials[0], dtype=partials.dtype)


def _work(x: Block) -> int:
    return x.rows * x.columns**2 // 4
