"""Blocks of vectors on the CPU: their storage, their tiles, and the loops over them."""

import functools
from typing import Any

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import FLOAT64, Array, Block, DType, HostArray, double_dtype
from gpucg.forking import cached_property
from gpucg.kernels.cpu.layout import MOST_EXACT_COLUMNS, SUM_ROWS, VECTOR_BYTES, TileShape
from gpucg.kernels.cpu.runtime.memory import ReusedMemory, aligned, aligned_zeros
from gpucg.kernels.cpu.runtime.program import Program
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.protocol.iteration import PANEL_BYTES, cached_width
from gpucg.kernels.protocol.vectors import Coefficient
from gpucg.kernels.shapes import check_launch, check_weights
from gpucg.machine import thread_count

_LAUNCH_FROM = 4096  # NumPy has summed fewer numbers before a compiled loop could be launched.


@functools.cache
def tile_shape(dtype: DType, columns: int) -> TileShape:
    """Masks would let one variant serve several widths, but they halve the speed where rows are short."""
    if columns == 1 and dtype.kind != "c":
        return TileShape(dtype.name, VECTOR_BYTES // dtype.itemsize, True)
    widest = PANEL_BYTES // dtype.itemsize
    if 0 < columns <= min(widest, MOST_EXACT_COLUMNS):
        return TileShape(dtype.name, 1 << (columns - 1).bit_length(), False, columns)
    return TileShape(dtype.name, widest, False)


class CpuVectorKernels(Kernels):
    kind = "tuned"
    runs_host_loops = True
    calls_lapack = True

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self.threads = thread_count()
        self._recording: Program | None = None

    @cached_property
    def _reused_memory(self) -> ReusedMemory:
        return ReusedMemory()

    def zeros(self, rows: int, columns: int, dtype: DType) -> Block:
        return Block(aligned_zeros((rows, columns), dtype), dtype)

    def empty_like(self, block: Block) -> Block:
        return Block(aligned(self._reused_memory.allocate, block.array.shape, block.dtype), block.dtype)

    def load(self, array: Array, dtype: DType) -> Block:
        block = Block(aligned(np.empty, array.shape, dtype), dtype)
        self.assign(block, array)
        return block

    def assign(self, out: Block, array: Array) -> None:
        out.array[...] = array

    def take_columns(self, block: Block, columns: HostArray) -> Block:
        chosen = self.zeros(block.rows, len(columns), block.dtype)
        np.take(block.array, columns, axis=1, out=chosen.array, mode="clip")  # "raise" would copy twice.
        return chosen

    def take_rows(self, block: Block, rows: HostArray) -> Block:
        chosen = Block(aligned(np.empty, block.array.shape, block.dtype), block.dtype)
        np.take(block.array, rows, axis=0, out=chosen.array, mode="clip")
        return chosen

    def chunk_width(self, rows: int, columns: int, dtype: DType, vectors: int, cache_bound: bool) -> int:
        return cached_width(rows, columns, dtype) if cache_bound else columns

    def width_after_dropping(self, live: int, dtype: DType) -> int:
        if live == 1 or live * dtype.itemsize > PANEL_BYTES:
            return live
        return tile_shape(dtype, max(live, 3)).width

    def axpby(
        self, out: Block, a: Coefficient, x: Block, b: Coefficient = 0.0, y: Block | None = None
    ) -> None:
        first, second = (np.full(out.columns, coefficient, FLOAT64) for coefficient in (a, b if y else 0.0))
        dtype = np.result_type(out.dtype, x.dtype, (y or x).dtype)
        self._launch("vectors.axpby", out, out, first, x, second, y or x, dtype=dtype)

    def add_to_rows(self, out: Block, rows: Array, values: Array) -> None:
        out.array[rows] += values

    def scale_rows(self, out: Block, weights: Array, v: Block) -> None:
        check_weights("scale_rows", weights, v)
        name = "vectors.scale_rows" if weights.shape[1] == 1 else "vectors.scale_entries"
        self._launch(name, v, out, weights, v, dtype=np.promote_types(v.dtype, out.dtype))

    def dots(self, x: Block, y: Block) -> Array:
        if x.array.size < _LAUNCH_FROM and x.dtype == y.dtype == double_dtype(x.dtype):
            return np.vecdot(x.array.T, y.array.T).real
        return self._reduce("vectors.dots", x, x, y, y)[:, 0].sum(axis=0)

    def max_abs(self, x: Block) -> Array:
        return self._reduce("vectors.max_abs", x, x)[:, 0].max(axis=0)

    def gradient_products(self, new: Block, old: Block, d: Block) -> Array:
        partial = self._reduce("vectors.gradient_products", new, new, old, d)
        return np.concatenate([partial[:, :7].sum(axis=0), partial[:, 7:8].max(axis=0)])

    def _parts(self, rows: int) -> int:
        """Each part of the rows has sums for every column, which must stay small beside the block."""
        return max(1, min(self.threads, rows // (4 * SUM_ROWS)))

    def _program(self, sums: HostArray | None = None) -> Program:
        program = self._recording or Program(self.threads)
        program.row_parts = min(program.row_parts, self.threads if sums is None else len(sums))
        return program

    def _submit(self, program: Program) -> None:
        if program is not self._recording:
            program.run()

    def _launch(
        self, name: str, over: Block, *arguments: Any, dtype: DType | None = None, work: int = 0
    ) -> None:
        check_launch(name, over, arguments)
        shape = tile_shape(dtype or over.dtype, over.columns)
        sums = arguments[-1] if getattr(arguments[-1], "ndim", 0) == 3 else None
        self._submit(self._program(sums).add(name, shape, over.array.shape, *arrays(arguments), work=work))

    def _reduce(self, name: str, over: Block, *arguments: Any) -> HostArray:
        partial = np.zeros((self._parts(over.rows), SUM_ROWS, over.columns))
        self._launch(name, over, *arguments, partial, dtype=double_dtype(over.dtype))
        return partial


def arrays(arguments: tuple[Any, ...]) -> list[Any]:
    return [argument.array if isinstance(argument, Block) else argument for argument in arguments]
