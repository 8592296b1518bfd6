"""The kernel protocol on compiled loops."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import FLOAT64, Array, Block, Csr, DType, HostArray, double_dtype
from gpucg.kernels.cpu import analysis, formats
from gpucg.kernels.cpu.block import CpuBlockSteps
from gpucg.kernels.cpu.layout import NO_LANES, SUM_ROWS, TileShape
from gpucg.kernels.cpu.runtime.helper import start_if_cache_is_empty
from gpucg.kernels.cpu.runtime.memory import Recycler, aligned, aligned_zeros
from gpucg.kernels.cpu.runtime.program import Program
from gpucg.kernels.cpu.runtime.threads import thread_count
from gpucg.kernels.portable.block import PortableBlockSteps
from gpucg.kernels.portable.compact import CompactPairs
from gpucg.kernels.protocol import (
    MOST_FUSED_PAIRS,
    Allreduce,
    BlockSteps,
    Coefficient,
    Kernels,
    LimitedMemoryStep,
    MatrixProperties,
    Secant,
    StartAllreduce,
    Step,
)
from gpucg.kernels.scalars import PortableScalars, Row, Scalars, Stage

_VECTOR_BYTES = 64
_PANEL_BYTES = 128  # Per row. Wider panels save few matrix reads, and push neighbouring rows out of cache.
_LEAST_CHUNK_BYTES = 1 << 19  # Repays the Python that a chunk costs, and still stays in cache.
_EXACT_FROM = 50_000  # Rows, for which loops of just the block's width repay compiling them.
_MOST_BLOCK_COLUMNS = 128  # Beyond them, BLAS and LAPACK are faster than the loops of block CG.
_DENSE_FROM = 1 << 18  # Entries.
_STACK_GROUP = 8  # Small dense matrices that one thread keeps in cache through many iterations.
_ANY_WIDTH = TileShape("float64", 1 << 10, False)  # For loops that go through the columns themselves.


@functools.cache
def _tile_shape(dtype: DType, columns: int, exact: bool) -> TileShape:
    """With masks, a few widths serve every k. But AVX2's masks halve the speed on AMD's processors."""
    if columns == 1 and dtype.kind != "c":
        return TileShape(dtype.name, _VECTOR_BYTES // dtype.itemsize, True)
    if 0 < columns * dtype.itemsize <= _PANEL_BYTES and (exact or columns.bit_count() == 1):
        return TileShape(dtype.name, 1 << (columns - 1).bit_length(), False, columns)
    fitting = (size for size in (32, _VECTOR_BYTES) if size >= columns * dtype.itemsize)
    return TileShape(dtype.name, next(fitting, _PANEL_BYTES) // dtype.itemsize, False)


class CpuScalars:
    def __init__(self, table: HostArray, parts: int) -> None:
        self.table = np.array(table, order="C")
        self.sums = aligned_zeros((parts, SUM_ROWS, table.shape[1]), FLOAT64)

    def read(self) -> HostArray:
        return self.table.copy()

    def write(self, table: HostArray) -> None:
        self.table[...] = table

    def local_sums(self, count: int) -> HostArray:
        return np.asarray(self.sums[:, :count].sum(axis=0))

    def replace_sums(self, whole: HostArray) -> None:
        self.sums[...] = 0
        self.sums[0, : len(whole)] = whole


class CpuKernels(Kernels):
    kind = "tuned"
    deflation_cost = 6
    kept_bytes = 1 << 20

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self.threads = thread_count()
        self._recording: Program | None = None
        self._recycler = Recycler()
        self._exact_widths: tuple[int, ...] = ()

    def expect(self, dtype: DType, columns: int, multigrid: bool) -> None:
        start_if_cache_is_empty(dtype.char, str(min(columns, _PANEL_BYTES)), str(multigrid))

    def zeros(self, rows: int, columns: int, dtype: DType) -> Block:
        return Block(aligned_zeros((rows, columns), dtype), dtype)

    def empty_like(self, block: Block) -> Block:
        return Block(aligned(self._recycler.allocate, block.array.shape, block.dtype), block.dtype)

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
        panels = max(1, _LEAST_CHUNK_BYTES // (_PANEL_BYTES * max(rows, 1)))
        width = min(columns, panels * _PANEL_BYTES // dtype.itemsize) if cache_bound else columns
        self._exact_widths = (width, columns % width) if rows >= _EXACT_FROM else ()
        return width

    def deflated_width(self, live: int, dtype: DType) -> int:
        if live == 1 or live * dtype.itemsize > _PANEL_BYTES:
            return live
        return _tile_shape(dtype, max(live, 3), False).width

    def axpby(
        self, out: Block, a: Coefficient, x: Block, b: Coefficient = 0.0, y: Block | None = None
    ) -> None:
        first, second = (np.full(out.columns, coefficient, FLOAT64) for coefficient in (a, b if y else 0.0))
        dtype = np.result_type(out.dtype, x.dtype, (y or x).dtype)
        self._launch("vectors.axpby", out, out, first, x, second, y or x, dtype=dtype)

    def add_to_rows(self, out: Block, rows: Array, values: Array) -> None:
        out.array[rows] += values

    def scale_rows(self, out: Block, weights: Array, v: Block) -> None:
        name = "vectors.scale_rows" if weights.shape[1] == 1 else "vectors.scale_entries"
        self._launch(name, v, out, weights, v, dtype=np.promote_types(v.dtype, out.dtype))

    def dots(self, x: Block, y: Block) -> Array:
        return self._reduce("vectors.dots", x, x, y, y)[:, 0].sum(axis=0)

    def max_abs(self, x: Block) -> Array:
        return self._reduce("vectors.max_abs", x, x)[:, 0].max(axis=0)

    def gradient_products(self, new: Block, old: Block, d: Block) -> Array:
        partial = self._reduce("vectors.gradient_products", new, new, old, d)
        return np.concatenate([partial[:, :7].sum(axis=0), partial[:, 7:8].max(axis=0)])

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

    def inspect(self, matrix: Csr, tolerance: float) -> MatrixProperties:
        return analysis.inspect_sparse(matrix, tolerance)

    def is_hermitian(self, dense: Array, dtype: DType, tolerance: float) -> bool:
        return analysis.dense_is_hermitian(np.ascontiguousarray(dense, dtype), tolerance)

    def multiply(
        self,
        matrix: Csr,
        v: Block,
        out: Block,
        rhs: Block | None = None,
        weights: Array | None = None,
        precise: bool = False,
    ) -> None:
        self._sparse_product(matrix, v, out, rhs, weights, None, precise)

    def multiply_dense(self, matrix: Array, v: Block, out: Block, base: Block | None = None) -> None:
        """BLAS copies the matrix into panels first, which a few columns do not repay."""
        shape = _tile_shape(v.dtype, v.columns, exact=True)
        if v.columns > 1 and shape.columns and matrix.size >= _DENSE_FROM and matrix.flags.c_contiguous:
            arguments = matrix, v.rows, *_arrays((v, out, base))
            self._submit(
                self._program().add("products.dense", shape, out.array.shape, *arguments, work=matrix.size)
            )
        else:
            super().multiply_dense(matrix, v, out, base)

    def multiply_stack(
        self, stack: Array, owners: HostArray, v: Block, out: Block, precise: bool = False
    ) -> None:
        dtype = double_dtype(v.dtype) if precise else v.dtype
        shape = TileShape(dtype.name, _VECTOR_BYTES // dtype.itemsize, False)
        buffer = aligned_zeros((self.threads, v.rows + 16), dtype)
        arguments = stack, np.asarray(owners, np.int64), v.rows, v.array, out.array, buffer
        program = self._program()
        program.add("products.stack", shape, v.array.shape, *arguments, work=v.rows * v.array.size // 4)
        if v.columns >= _STACK_GROUP * self.threads and v.columns * v.dtype.itemsize > _PANEL_BYTES:
            program.group = _STACK_GROUP
        self._submit(program)

    def scalars(self, table: HostArray, rows: int) -> Scalars:
        return CpuScalars(table, self._parts(rows))

    def product_and_step_length(
        self, matrix: Csr, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        self._sparse_product(matrix, p, q, None, None, scalars.sums, precise=False)
        self._update_scalars(scalars, Stage.CURVATURE, allreduce)

    def step_length(self, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        self._launch("vectors.dots", p, p, q, q, scalars.sums)
        self._update_scalars(scalars, Stage.CURVATURE, allreduce)

    def update_residual(
        self, r: Block, q: Block, weights: Array | None, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        self._launch(
            "vectors.update_residual", r, r, q, *_by_row_or_entry(weights), scalars.table, scalars.sums
        )
        self._update_scalars(scalars, Stage.RESIDUAL, allreduce)

    def step_residual(self, r: Block, q: Block, scalars: Any) -> None:
        self._launch("vectors.update_residual", r, r, q, None, None, scalars.table, None)

    def residual_products(self, r: Block, z: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        self._launch("vectors.dots", r, r, r, z, scalars.sums)
        self._update_scalars(scalars, Stage.RESIDUAL, allreduce)

    def update_iterate(
        self, x: Block | None, p: Block, z: Block, weights: Array | None, scalars: Any
    ) -> None:
        self._launch("vectors.update_iterate", p, x, p, z, *_by_row_or_entry(weights), scalars.table)

    def predict(
        self, r: Block, z: Block, p: Block, s: Block, t: Block, scalars: Any, start: StartAllreduce
    ) -> Step:
        self._launch("vectors.pipelined_products", r, r, z, p, s, t, scalars.sums)
        receive = start and start(scalars.local_sums(5))

        def finish() -> None:
            if receive:
                scalars.replace_sums(receive())
            self._on_table("scalars.predict_scalars", scalars)

        return finish

    def block_steps(self, like: Block, table: HostArray) -> tuple[BlockSteps, Scalars]:
        if like.dtype.kind == "c" or not 1 < like.columns <= _MOST_BLOCK_COLUMNS:
            return PortableBlockSteps(self, like, portable := PortableScalars(self.backend, table)), portable
        scalars = CpuScalars(table, 1)
        return CpuBlockSteps(like, scalars.table, self._parts(like.rows), self._launch, self._once), scalars

    def record(self, step: Step) -> Step:
        return self._recorded(step).run

    def repeater(self, step: Step, scalars: Any, replayable: bool) -> Callable[[int], None]:
        if not replayable:
            return super().repeater(step, scalars, replayable)
        return functools.partial(self._recorded(step).run, live=scalars.table[Row.LIVE])

    def _recorded(self, step: Step) -> Program:
        program = self._recording = Program(self.threads)
        try:
            step()
        finally:
            self._recording = None
        return program

    def _shape(self, dtype: DType, columns: int) -> TileShape:
        return _tile_shape(dtype, columns, columns in self._exact_widths)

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
        shape = self._shape(dtype or over.dtype, over.columns)
        sums = arguments[-1] if getattr(arguments[-1], "ndim", 0) == 3 else None
        self._submit(self._program(sums).add(name, shape, over.array.shape, *_arrays(arguments), work=work))

    def _reduce(self, name: str, over: Block, *arguments: Any) -> HostArray:
        partial = np.zeros((self._parts(over.rows), SUM_ROWS, over.columns))
        self._launch(name, over, *arguments, partial, dtype=double_dtype(over.dtype))
        return partial

    def _sparse_product(
        self, matrix: Csr, v: Block, out: Block, rhs: Any, weights: Any, sums: Any, precise: bool
    ) -> None:
        if matrix.is_stack:
            shape = self._shape(v.dtype, v.columns)
            shape = shape._replace(dtype=double_dtype(v.dtype).name) if precise else shape
            stored = *matrix.arrays[:2], *formats.parts(matrix, v.dtype), *_arrays((v, out, rhs, sums))
            self._submit(
                self._program(sums).add(
                    "products.sparse_stack", shape, v.array.shape, *stored, work=matrix.data.size
                )
            )
            return
        shape = self._shape(v.dtype, v.columns)
        stored, height = formats.packed(matrix, v.dtype, shape.width if shape.along_rows else 1)
        if shape.along_rows and height == 1:
            shape = TileShape(shape.dtype, 1, False, 1)
        if precise:
            shape = shape._replace(dtype=double_dtype(v.dtype).name)
        arguments = *stored[:-1], v.rows, *_arrays((v, out, rhs, weights, sums))
        work = matrix.entries * (2 + v.columns // 2)
        program = self._program(sums)
        self._submit(
            program.add("products.sparse", shape, out.array.shape, *arguments, work=work, cuts=stored.cuts)
        )

    def _update_scalars(self, scalars: CpuScalars, stage: Stage, allreduce: Allreduce) -> None:
        if allreduce:
            scalars.replace_sums(allreduce(scalars.local_sums(1 if stage == Stage.CURVATURE else 2)))
        self._on_table("scalars.update_scalars", scalars, int(stage))

    def _on_table(self, name: str, scalars: CpuScalars, *stage: int) -> None:
        sums, table = scalars.sums, scalars.table
        self._once(name, table.shape[1], table, sums, len(sums), *stage, int(len(table) > Row.LOG))

    def _once(self, name: str, columns: int, *arguments: Any) -> None:
        self._submit(self._program().add(name, _ANY_WIDTH, (1, columns), *arguments))


def _by_row_or_entry(weights: Array | None) -> tuple[Array | None, Array | None]:
    return (weights, None) if weights is None or weights.shape[1] == 1 else (None, weights)


def _arrays(arguments: tuple[Any, ...]) -> list[Any]:
    return [argument.array if isinstance(argument, Block) else argument for argument in arguments]
