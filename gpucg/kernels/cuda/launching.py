"""Choosing a grid, and passing arguments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpucg.backends.cupy import CudaBackend
from gpucg.backends.storage import FLOAT64, Block, HostArray
from gpucg.kernels.cuda.source import THREADS, WARP, instance
from gpucg.kernels.scalars import Row
from gpucg.kernels.shapes import check_launch

_BLOCKS_PER_PROCESSOR = 8
_NULL = np.uint64(0)


def lanes_for(count: int) -> int:
    """The power of two from `count` up, within a warp."""
    return min(WARP, 1 << max(count - 1, 0).bit_length())


class CudaScalars:
    def __init__(self, backend: CudaBackend, table: HostArray) -> None:
        self.table = backend.cast(table, FLOAT64)
        self.logging = np.int32(len(table) > Row.LOG)

    def read(self) -> HostArray:
        return np.asarray(self.table.get())

    def write(self, table: HostArray) -> None:
        self.table.set(table)


class Launcher:
    def __init__(self, backend: CudaBackend, functions: Mapping[str, Any]) -> None:
        self.backend = backend
        self.functions = functions

    def grid(self, rows: int, columns: int, lanes: int, threads_per_entry: int = 1) -> tuple[int, int]:
        across = max(1, -(-columns // lanes))
        needed = -(-rows * lanes * threads_per_entry // THREADS)
        return across, max(1, min(needed, self.backend.processors * _BLOCKS_PER_PROCESSOR // across))

    def over_block(self, kernel: str, over: Block, *arguments: Any, typed: bool = True) -> None:
        """A kernel whose first arguments are n, k and the lanes."""
        check_launch(kernel, over, arguments)
        n = over.rows
        k = over.columns
        lanes = lanes_for(over.columns)
        name = instance(kernel, over.dtype) if typed else kernel
        self.run(name, self.grid(n, k, lanes), np.int64(n), np.int64(k), np.int32(lanes), *arguments)

    def run(self, name: str, grid: tuple[int, ...], *arguments: Any, shared_bytes: int = 0) -> None:
        raw = (
            _NULL if value is None else value.array if isinstance(value, Block) else value
            for value in arguments
        )
        self.functions[name](grid, (THREADS,), tuple(raw), shared_mem=shared_bytes)
