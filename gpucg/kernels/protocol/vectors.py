"""Storing blocks and combining them, which every job needs."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self, TypeAlias

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, Block, DType, HostArray
from gpucg.kernels.costs import GPU, PORTABLE, DeviceCosts, on_gpu
from gpucg.kernels.elementwise import Reals, Wholes, entrywise

Coefficient: TypeAlias = float | Array  # A real number, or one per column on the host or the device.
Allreduce: TypeAlias = Callable[[Array], Array] | None  # Turns this process's sums into the global ones.

_MASK = (1 << 31) - 1
_NOISE_WIDTH = 12**0.5


@entrywise
def noise_at(place: Wholes) -> Reals:
    """A hash of the place, spread evenly between −√3 and √3, and never zero."""
    bits = (((place + 1) ^ (place >> 31)) & _MASK) * 0x7F4A7C15 & _MASK
    bits = (bits ^ (bits >> 15)) * 0x6659FD93 & _MASK
    bits = (bits ^ (bits >> 13)) * 0x2C1B3C6D & _MASK
    return ((bits ^ (bits >> 16)) - _MASK / 2) * (_NOISE_WIDTH / _MASK)


class VectorKernels(ABC):
    kind = "portable"
    threads = 1
    runs_host_loops = False  # Compiled loops can work on its arrays, which are on the host.
    calls_lapack = False  # SciPy's factorisations may work on its arrays.
    fuses_fronts = False  # It has kernels that make a Cholesky factor on a GPU.
    may_compile = False  # It stands in for the tuned kernels until compiling has been bought.

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.xp = backend.xp
        self._scratch: dict[object, Block] = {}

    @property
    def label(self) -> str:
        return f"{self.backend.name}/{self.kind}"

    @property
    def costs(self) -> DeviceCosts:
        return PORTABLE if self.backend.on_host else on_gpu(self.backend.speeds)._replace(launch=GPU.call)

    def with_own_scratch(self) -> Self:
        """A copy whose scratch space nobody else resizes, so that recorded steps can rely on it."""
        copied = copy.copy(self)
        copied._scratch = {}
        return copied

    def zeros(self, rows: int, columns: int, dtype: DType) -> Block:
        native = self.backend.native(dtype)
        return Block(self.xp.zeros((rows, columns), dtype=native, device=self.backend.device), dtype)

    def zeros_like(self, block: Block) -> Block:
        return self.zeros(block.rows, block.columns, block.dtype)

    def empty_like(self, block: Block) -> Block:
        """A block that will be overwritten before it is read."""
        return self.zeros_like(block)

    def noise(self, count: int) -> Array:
        """The first values of `noise_at`, on this device or on the host."""
        return noise_at(np.arange(count, dtype=np.int64))

    def load(self, array: Array, dtype: DType) -> Block:
        """A private copy of `array`."""
        return Block(self.backend.cast(array, dtype, copy=True), dtype)

    def view(self, array: Array, dtype: DType) -> Block:
        """`array` as a block that is only read, so that it is copied only if it must be."""
        return Block(self.backend.cast(array, dtype), dtype)

    def assign(self, out: Block, array: Array) -> None:
        """Give `out` the value of `array`, which nobody else may hold."""
        out.array = self.backend.cast(array, out.dtype)

    def take_columns(self, block: Block, columns: HostArray) -> Block:
        return Block(self.backend.take(block.array, columns, axis=1), block.dtype)

    def take_rows(self, block: Block, rows: HostArray) -> Block:
        return Block(self.backend.take(block.array, rows, axis=0), block.dtype)

    def scratch(self, owner: object, rows: int, columns: int, dtype: DType) -> Block:
        """A block that `owner` may overwrite, allocated once so that the loop allocates nothing."""
        block = self._scratch.get(owner)
        if block is None or block.columns != columns or block.dtype != dtype:
            block = self._scratch[owner] = self.zeros(rows, columns, dtype)
        return block

    @abstractmethod
    def axpby(
        self, out: Block, a: Coefficient, x: Block, b: Coefficient = 0.0, y: Block | None = None
    ) -> None:
        """out = a x + b y. A zero coefficient gives zero even against NaN, so it can mask columns."""

    @abstractmethod
    def add_to_rows(self, out: Block, rows: Array, values: Array) -> None:
        """out[rows] += values, for ascending rows."""

    @abstractmethod
    def scale_rows(self, out: Block, weights: Array, v: Block) -> None:
        """out = weights ∘ v, with real weights of shape (n, 1) or (n, k). `out` may be in any precision."""

    @abstractmethod
    def dots(self, x: Block, y: Block) -> Array:
        """Re(xᴴy) for each column, in the widest real dtype of the device."""

    @abstractmethod
    def max_abs(self, x: Block) -> Array:
        """The largest real or imaginary part of each column in magnitude; not finite if any is not."""

    def divided(self, block: Block, scales: Array | None) -> Block:
        """In the widest precision, and zero where a scale is not positive. It may share the block's array."""
        array = (
            block.array if scales is None else block.array / self.xp.where(scales > 0, scales, self.xp.inf)
        )
        return self.view(array, np.promote_types(block.dtype, self.backend.sum_dtype))

    def scaled_squares(self, r: Block, b: Block, x: Block, scales: Array) -> Array:
        """Three rows: the squared norms of r and of b, each `divided` by the scales, and those of x."""
        blocks = map(self.divided, (r, b, x), (scales, scales, None))
        return self.xp.stack([self.dots(block, block) for block in blocks])
