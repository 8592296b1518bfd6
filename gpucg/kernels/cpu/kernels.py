"""The compiled loops for a linear solve, which complete the protocol."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Block, Csr, DType, HostArray, double_dtype
from gpucg.kernels.costs import TUNED_CPU, DeviceCosts, on_threads
from gpucg.kernels.cpu import analysis, formats
from gpucg.kernels.cpu.block import CpuBlockSteps
from gpucg.kernels.cpu.layout import ROW_ALIGNMENT, SUM_ROWS, VECTOR_BYTES, Band, Panels, Sweep, TileShape
from gpucg.kernels.cpu.minimize import CpuMinimizeKernels
from gpucg.kernels.cpu.runtime.memory import aligned_zeros
from gpucg.kernels.cpu.runtime.program import Program
from gpucg.kernels.cpu.vectors import arrays, tile_shape
from gpucg.kernels.protocol.iteration import BlockSteps, StartAllreduce, Step
from gpucg.kernels.protocol.setup import MatrixProperties
from gpucg.kernels.protocol.vectors import Allreduce
from gpucg.kernels.scalars import Row, Scalars, Stage
from gpucg.kernels.shapes import check_owners, check_product, check_shape, check_sparse_product, check_weights

_DENSE_FROM = 1 << 18  # With fewer entries, BLAS is as fast as our own loop.
_ENTRY_OF_DIAGONAL = 0.35  # It has no index, and its neighbours fill the lanes.
_STACK_GROUP = 8  # Small dense matrices that one thread keeps in cache through many iterations.
_ANY_WIDTH = TileShape("float64", 1 << 30, False)  # For loops that go through the columns themselves.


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


class CpuKernels(CpuMinimizeKernels):
    dropping_cost = 6
    kept_bytes = 1 << 20

    @property
    def costs(self) -> DeviceCosts:
        return on_threads(TUNED_CPU, self.threads)

    def entry_cost(self, matrix: Csr) -> float:
        return _ENTRY_OF_DIAGONAL if formats.has_diagonals(matrix) else 1.0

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
        check_product("dense product", matrix.shape, v, out, base)
        shape = tile_shape(v.dtype, v.columns)
        if v.columns > 1 and shape.columns and matrix.size >= _DENSE_FROM and matrix.flags.c_contiguous:
            arguments = matrix, v.rows, *arrays((v, out, base))
            self._submit(
                self._program().add("products.dense", shape, out.array.shape, *arguments, work=matrix.size)
            )
        else:
            super().multiply_dense(matrix, v, out, base)

    def inner_products(self, basis: Array, v: Block) -> Array:
        if not self.can_replay_basis(v.dtype):
            return super().inner_products(basis, v)
        check_shape("inner products", "a basis", basis.shape, (len(basis), v.rows))
        products = np.zeros((len(basis), v.columns))
        sums = np.zeros((self._parts(v.rows), SUM_ROWS, v.columns))
        for first in range(0, len(basis), SUM_ROWS):
            group = basis[first : first + SUM_ROWS]
            arguments = group.ravel(), *group.shape, v, sums
            self._launch("basis.inner_products", v, *arguments, dtype=FLOAT64, work=group.size)
            self._once("basis.collect", 1, len(group), v.columns, len(sums), sums, products[first:])
        return products

    def add_combinations(self, out: Block, basis: Array, coefficients: Array) -> None:
        if not self.can_replay_basis(out.dtype):
            super().add_combinations(out, basis, coefficients)
            return
        check_shape("combinations", "a basis", basis.shape, (len(coefficients), out.rows))
        check_shape("combinations", "coefficients", coefficients.shape, (len(basis), out.columns))
        arguments = out, basis.ravel(), *basis.shape, np.ascontiguousarray(coefficients)
        self._launch("basis.add_combinations", out, *arguments, dtype=FLOAT64, work=basis.size)

    def can_replay_basis(self, dtype: DType) -> bool:
        return dtype.kind == "f"

    def multiply_stack(
        self, stack: Array, owners: HostArray, v: Block, out: Block, precise: bool = False
    ) -> None:
        check_product("stack product", stack.shape[1:], v, out, None)
        check_shape("stack product", "a result", out.array.shape, v.array.shape)
        check_owners("stack product", owners, len(stack), v.columns)
        dtype = double_dtype(v.dtype) if precise else v.dtype
        shape = TileShape(dtype.name, VECTOR_BYTES // dtype.itemsize, False)
        buffer = aligned_zeros((self.threads, v.rows + 16), dtype)
        arguments = stack, np.asarray(owners, np.int64), v.rows, v.array, out.array, buffer
        program = self._program()
        program.add("products.stack", shape, v.array.shape, *arguments, work=v.rows * v.array.size // 4)
        program.prefer_column_groups(_STACK_GROUP)
        self._submit(program)

    def substitute(self, factor: Panels, v: Block, out: Block, first_sweep: Sweep = Sweep.FORWARD) -> None:
        """out = A⁻¹ v, in the precision of the factor. v may instead stand for the forward sweep's result."""
        values = factor.values
        dtype, shape = _substitution_shape(values, v)
        is_stack = len(values) > 1
        if is_stack:
            shape = TileShape(dtype.name, 1, False)
        parts = len(factor.part_starts) - 2
        top = factor.pivot_starts[factor.part_starts[parts]]
        rows = v.rows + parts * int(v.rows - top)
        y = self.scratch(("substitution", rows), rows, v.columns, dtype)
        owners = factor.owners if is_stack else np.zeros(v.columns, np.int64)
        check_product("substitution", (len(factor.order), len(factor.order)), v, out, None)
        check_owners("substitution", owners, len(values), v.columns)
        arguments = *factor[:6], owners, values.shape[1], values, factor.scales, *arrays((v, y, out))
        if first_sweep == Sweep.BACKWARD:
            y.array[: v.rows] = v.array

        program = self._program()
        if is_stack and not parts:
            program.prefer_column_groups(_STACK_GROUP)
        work = values.shape[1] * (v.columns if is_stack else 2 + v.columns // 2)
        for sweeps, first_part, count in (
            (Sweep.FORWARD, 0, parts if first_sweep == Sweep.FORWARD else 0),
            (first_sweep | Sweep.BACKWARD, parts, 1),
            (Sweep.BACKWARD, 0, parts),
        ):
            if count:
                extent = count * ROW_ALIGNMENT, v.columns
                head = int(sweeps), first_part, parts
                program.add("substitution.substitute", shape, extent, *head, *arguments, work=work)
        self._submit(program)

    def substitute_in_band(self, band: Band, v: Block, out: Block) -> None:
        """out = A⁻¹ v, in the precision of the factor. Unlike LAPACK, it takes many columns in one pass."""
        n, height = band.values.shape
        check_product("band substitution", (n, n), v, out, None)
        dtype, shape = _substitution_shape(band.values, v)
        y = out if out.dtype == dtype and band.is_in_order else self.scratch(("band", n), n, v.columns, dtype)
        arguments = n, height - 1, *band[:4], *arrays((v, y, out))
        self._submit(
            self._program().add("substitution.substitute_in_band", shape, (1, v.columns), *arguments)
        )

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
            "vectors.update_residual", r, r, q, *_by_row_or_entry(weights, r), scalars.table, scalars.sums
        )
        self._update_scalars(scalars, Stage.RESIDUAL, allreduce)

    def step_residual(self, r: Block, q: Block, scalars: Any) -> None:
        self._launch("vectors.update_residual", r, r, q, None, None, scalars.table, None)

    def unless_target_met(self, r: Block, scalars: Any, step: Step) -> None:
        goes_on = np.zeros(r.columns)
        self._launch("vectors.dots", r, r, r, r, scalars.sums)
        self._once(
            "scalars.foresee_ending", r.columns, scalars.table, scalars.sums, len(scalars.sums), goes_on
        )
        if self._recording:
            with self._recording.only_if_any(goes_on):
                step()
        elif goes_on.any():
            step()

    def residual_products(self, r: Block, z: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        self._launch("vectors.dots", r, r, r, z, scalars.sums)
        self._update_scalars(scalars, Stage.RESIDUAL, allreduce)

    def update_iterate(
        self, x: Block | None, p: Block, z: Block, weights: Array | None, scalars: Any
    ) -> None:
        self._launch("vectors.update_iterate", p, x, p, z, *_by_row_or_entry(weights, p), scalars.table)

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
        scalars = CpuScalars(table, 1)
        return CpuBlockSteps(like, scalars.table, self._parts(like.rows), self._launch, self._once), scalars

    def record(self, step: Step) -> Step:
        # Launches that run together may share their rows otherwise than alone, and so round otherwise.
        program = self._recorded(step)
        return program.run if program.is_serial else step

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

    def _sparse_product(
        self, matrix: Csr, v: Block, out: Block, rhs: Any, weights: Any, sums: Any, precise: bool
    ) -> None:
        check_sparse_product(matrix, v, out, rhs, weights, sums)
        if matrix.is_stack:
            shape = tile_shape(v.dtype, v.columns)
            if shape.along_rows:  # Each row has its own indices.
                shape = TileShape(shape.dtype, 1, False, 1)
            shape = shape._replace(dtype=double_dtype(v.dtype).name) if precise else shape
            stored = *matrix.arrays[:2], *formats.parts(matrix, v.dtype), *arrays((v, out, rhs, sums))
            self._submit(
                self._program(sums).add(
                    "products.sparse_stack", shape, out.array.shape, *stored, work=matrix.data.size
                )
            )
            return
        shape = tile_shape(v.dtype, v.columns)
        stored, height = formats.packed(matrix, v.dtype, shape.width if shape.along_rows else 1)
        if shape.along_rows and height == 1:
            shape = TileShape(shape.dtype, 1, False, 1)
        if precise and v.dtype != double_dtype(v.dtype):
            shape = shape._replace(dtype=double_dtype(v.dtype).name)
        arguments = *stored[:-1], v.rows, *arrays((v, out, rhs, weights, sums))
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
        sums = scalars.sums
        table = scalars.table
        self._once(name, table.shape[1], table, sums, len(sums), *stage, int(len(table) > Row.LOG))

    def _once(self, name: str, columns: int, *arguments: Any) -> None:
        self._submit(self._program().add(name, _ANY_WIDTH, (1, columns), *arguments))


def _substitution_shape(factor: HostArray, v: Block) -> tuple[DType, TileShape]:
    """Each row depends on those before it, so no lanes can run along the rows."""
    dtype = np.promote_types(factor.dtype, np.complex64 if v.dtype.kind == "c" else np.float32)
    shape = tile_shape(dtype, v.columns)
    return dtype, TileShape(dtype.name, 1, False, 1) if shape.along_rows else shape


def _by_row_or_entry(weights: Array | None, over: Block) -> tuple[Array | None, Array | None]:
    check_weights("weighted update", weights, over)
    return (weights, None) if weights is None or weights.shape[1] == 1 else (None, weights)
