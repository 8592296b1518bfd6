"""Block CG's steps as compiled loops, so that they can be recorded."""

from collections.abc import Callable

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Block, HostArray
from gpucg.kernels.protocol import dependence
from gpucg.kernels.scalars import Row


class CpuBlockSteps:
    replayable = True

    def __init__(
        self,
        like: Block,
        table: HostArray,
        parts: int,
        launch: Callable[..., None],
        once: Callable[..., None],
    ) -> None:
        """`launch` runs a loop over a block, and `once` one over the table."""
        k, self.launch, self.once = like.columns, launch, once
        self.partials, self.results = np.zeros((2, parts, k, k)), np.zeros((2, k, k), like.dtype)
        work, tolerance = np.zeros((6, k, k)), np.array([dependence(like.dtype, FLOAT64)])
        work[0] = np.eye(k)
        self.state = self.partials, parts, tolerance, work, self.results, table, int(len(table) > Row.LOG)

    def step_lengths(self, s: Block, t: Block) -> tuple[Array, Array]:
        return self._from_grams("block.step_lengths", s, t)

    def normalise(self, v: Block, z: Block) -> tuple[Array, Array]:
        return self._from_grams("block.normalise", v, z, v)

    def mix(self, out: Block, x: Block, coefficients: Array, base: Block | None = None) -> None:
        self.launch(
            "products.dense", x, x, x.columns, coefficients, out, base, work=x.rows * x.columns**2 // 4
        )

    def _from_grams(self, name: str, x: Block, *others: Block) -> tuple[Array, Array]:
        for y, partials in zip(others, self.partials, strict=False):
            self.launch("block.gram", x, x, y, partials, dtype=FLOAT64, work=x.rows * x.columns**2 // 4)
        self.once(name, x.columns, *self.state)
        return self.results[0], self.results[1]
