"""Block CG's small matrices on the GPU, with no library call and no allocation in a step."""

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Block, HostArray, double_dtype
from gpucg.kernels.cuda.launching import CudaScalars, Launcher
from gpucg.kernels.cuda.source import instance
from gpucg.kernels.protocol import dependence

_SIDE, _STRIP = 16, 32  # As in block.cu.


class CudaBlockSteps:
    replayable = True

    def __init__(self, launcher: Launcher, like: Block, table: HostArray) -> None:
        backend, (n, k), wide = launcher.backend, like.array.shape, double_dtype(like.dtype)
        self.launcher, self.dtypes, self.scalars = launcher, (like.dtype, wide), CudaScalars(backend, table)
        tiles = (-(-k // _SIDE)) ** 2
        # One block must add up the partial sums, so there are only just enough to fill the device.
        self.grid = tiles, max(1, min(-(-n // _STRIP), 2 * backend.processors // tiles))
        self.partials = backend.cupy.empty((2, self.grid[1], k, k), dtype=wide)
        self.work, self.scales = (
            backend.cupy.empty((5, k, k), dtype=wide),
            backend.cupy.empty(k, dtype=FLOAT64),
        )
        self.work[0] = backend.cupy.eye(k)
        self.results = backend.cupy.empty((2, k, k), dtype=like.dtype)

    def step_lengths(self, s: Block, t: Block) -> tuple[Array, Array]:
        return self._from_grams("step_lengths", s, t, 1)

    def normalise(self, v: Block, z: Block) -> tuple[Array, Array]:
        return self._from_grams("normalise", v, z, 2)

    def mix(self, out: Block, x: Block, coefficients: Array, base: Block | None = None) -> None:
        self.launcher.over_block("mix", x, out, x, coefficients, base)

    def _from_grams(self, kernel: str, x: Block, y: Block, grams: int) -> tuple[Array, Array]:
        sizes, run = (np.int64(x.rows), np.int64(x.columns)), self.launcher.run
        run(instance("gram", *self.dtypes), (*self.grid, grams), *sizes, x, y, self.partials)
        sums = (
            np.int32(x.columns),
            np.int32(self.grid[1]),
            self.partials,
            np.float64(dependence(x.dtype, FLOAT64)),
        )
        state = self.work, self.scales, self.results, self.scalars.table, self.scalars.logging
        run(instance(kernel, *self.dtypes), (1,), *sums, *state)
        return self.results[0], self.results[1]
