"""Block CG's small matrices on the GPU, with no library call and no allocation in a step."""

import math

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Block, HostArray, double_dtype
from gpucg.kernels.cuda.launching import CudaScalars, Launcher
from gpucg.kernels.cuda.source import instance
from gpucg.kernels.protocol.iteration import dependence
from gpucg.kernels.rowwise.block_cg import WORK_MATRICES
from gpucg.kernels.shapes import check_launch, check_product

# As in block.cu.
_SIDE = 16
_STRIP = 32


class CudaBlockSteps:
    replayable = True

    def __init__(self, launcher: Launcher, like: Block, table: HostArray) -> None:
        cupy = launcher.backend.cupy
        n, k = like.array.shape
        wide = double_dtype(like.dtype)
        self.launcher = launcher
        self.dtypes = like.dtype, wide
        self.scalars = CudaScalars(launcher.backend, table)
        self.tiles = math.ceil(k / _SIDE) ** 2
        # One block must add up the partial sums, so there are only just enough to fill the device.
        self.parts = max(1, min(math.ceil(n / _STRIP), 2 * launcher.backend.processors // self.tiles))
        self.partials = cupy.empty((2, self.parts, k, k), dtype=wide)
        self.results = cupy.empty((2, k, k), dtype=like.dtype)
        work = cupy.empty((WORK_MATRICES, k, k), dtype=wide)
        self.C = work[0]
        self.C[...] = cupy.eye(k)
        scales = cupy.empty(k, dtype=FLOAT64)
        tolerance = np.float64(dependence(like.dtype, FLOAT64))
        sizes = np.int64(k), np.int64(self.parts)
        self.state = *sizes, self.partials, tolerance, work, scales, self.results, self.scalars.table

    def step_lengths(self, s: Block, t: Block) -> tuple[Array, Array]:
        self._grams(s, t, count=1)
        self.launcher.run(instance("step_lengths", *self.dtypes), (1,), *self.state)
        return self.results[0], self.results[1]

    def normalise(self, v: Block, z: Block) -> tuple[Array, Array]:
        self._grams(v, z, count=2)
        self.launcher.run(instance("normalise", *self.dtypes), (1,), *self.state, self.scalars.logging)
        return self.results[0], self.results[1]

    def mix(self, out: Block, x: Block, coefficients: Array, base: Block | None = None) -> None:
        check_product("mix", x.array.shape, Block(coefficients, x.dtype), out, base)
        self.launcher.over_block("mix", x, out, x, coefficients, base)

    def _grams(self, x: Block, y: Block, count: int) -> None:
        """The parts of xᴴ y, and if `count` is 2, of xᴴ x too."""
        check_launch("gram", x, (y, self.partials))
        grid = self.tiles, self.parts, count
        sizes = np.int64(x.rows), np.int64(x.columns)
        self.launcher.run(instance("gram", *self.dtypes), grid, *sizes, x, y, self.partials)
