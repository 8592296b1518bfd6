"""The fused CUDA kernels for a linear solve, which complete the protocol."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from gpucg.backends.cupy import CudaBackend
from gpucg.backends.storage import FLOAT64, Array, Block, Csr, DType, HostArray, double_dtype
from gpucg.kernels.costs import DeviceCosts, on_gpu
from gpucg.kernels.cuda import formats
from gpucg.kernels.cuda.block import CudaBlockSteps
from gpucg.kernels.cuda.faults import FACTOR, is_sound
from gpucg.kernels.cuda.launching import CudaScalars, lanes_for
from gpucg.kernels.cuda.minimize import CudaMinimizeKernels
from gpucg.kernels.cuda.source import LOAD_BYTES, WARP, instance
from gpucg.kernels.cuda.vectors import NO_REDUCTION
from gpucg.kernels.protocol.iteration import BlockSteps, Product, StartAllreduce, Step
from gpucg.kernels.protocol.setup import MatrixProperties
from gpucg.kernels.protocol.vectors import Allreduce
from gpucg.kernels.scalars import Scalars, Stage
from gpucg.kernels.shapes import check_owners, check_product, check_shape, check_sparse_product, check_weights

_GRAPH_STEPS = 16
_LONG_SOLVE = 512  # Steps after which two graphs go between reads, since overshooting then costs little.
_SMALL_PRODUCT = 20_000  # Entries, times columns, for which one block takes about as long as a launch.


class CudaKernels(CudaMinimizeKernels):
    dropping_cost = 32  # Dropping columns also means capturing a new graph.
    kept_bytes = 1 << 27

    def __init__(self, backend: CudaBackend, functions: Mapping[str, Any]) -> None:
        super().__init__(backend, functions)
        self.check_interval = _GRAPH_STEPS
        self.fuses_fronts = is_sound(backend, FACTOR)
        # These, too, must outlive the graphs that point at them.
        self._tables: dict[tuple[int, ...], Array] = {}
        self._owners: dict[int, tuple[HostArray, Array]] = {}

    @property
    def costs(self) -> DeviceCosts:
        return on_gpu(self.backend.speeds)

    def with_own_scratch(self) -> Self:
        copied = super().with_own_scratch()
        copied._reduction_space = {}
        copied._tables = {}
        copied._owners = {}
        return copied

    def inspect(self, matrix: Csr, tolerance: float) -> MatrixProperties:
        n = matrix.shape[0]
        dtype = matrix.data.dtype
        cupy = self.backend.cupy
        arrays = formats.plain(self.backend, matrix, dtype).arrays
        grid = self.launcher.grid(n, 1, 1)
        diagonal = cupy.zeros(n, dtype=FLOAT64)
        faults = cupy.zeros(2, dtype=np.uint32)
        self.launcher.run(
            instance("find_diagonal", dtype, arrays[0].dtype), grid, np.int64(n), *arrays, diagonal, faults
        )
        outside, disordered = faults.get()
        if outside or disordered:
            return MatrixProperties(in_bounds=not outside)
        name = instance("compare_mirrors", dtype, arrays[0].dtype)
        self.launcher.run(name, grid, np.int64(n), *arrays, diagonal, np.float64(tolerance), faults)
        differs, is_inexact = faults.get()
        return MatrixProperties(True, True, not differs, diagonal, not is_inexact)

    def is_hermitian(self, dense: Array, dtype: DType, tolerance: float) -> bool:
        count, n, _ = dense.shape
        faults = self.backend.cupy.zeros(1, dtype=np.uint32)
        arguments = (
            np.int64(count * n),
            np.int64(n),
            self.backend.cast(dense, dtype),
            np.float64(tolerance),
            faults,
        )
        self.launcher.run(
            instance("compare_dense_mirrors", dtype), self.launcher.grid(count * n, 1, 1, WARP), *arguments
        )
        return not faults.get()[0]

    def multiply(
        self,
        matrix: Csr,
        v: Block,
        out: Block,
        rhs: Block | None = None,
        weights: Array | None = None,
        precise: bool = False,
    ) -> None:
        self._sparse_product(matrix, v, out, rhs, weights, precise, ())

    def multiply_in_turn(self, products: list[Product]) -> None:
        def is_small(product: Product) -> bool:
            return (
                product.matrix.entries * lanes_for(product.v.columns) <= _SMALL_PRODUCT
                and not product.matrix.is_stack
                and formats.plain(self.backend, product.matrix, product.v.dtype).indptr.itemsize == 4
            )

        for small, run in itertools.groupby(products, is_small):
            group = list(run)
            if len(group) == 1 or not small:
                super().multiply_in_turn(group)
                continue
            k = group[0].v.columns
            dtype = group[0].v.dtype
            words = list[int]()
            for matrix, v, out, rhs, weights in group:
                check_sparse_product(matrix, v, out, rhs, weights)
                check_shape("products in turn", "an operand", v.array.shape, (v.rows, k))
                arrays = (
                    *formats.plain(self.backend, matrix, dtype).arrays,
                    v.array,
                    out.array,
                    rhs.array if rhs else None,
                    weights,
                )
                words += out.rows, *(0 if array is None else array.data.ptr for array in arrays)
            if tuple(words) not in self._tables:
                self._tables[tuple(words)] = self.backend.asarray(np.array(words, np.int64))
            lanes = lanes_for(k)
            arguments = (
                np.int32(len(group)),
                np.int64(k),
                np.int32(lanes),
                self._tables[tuple(words)],
            )
            self.launcher.run(instance("products_in_turn", dtype), (-(-k // lanes), 1), *arguments)

    def multiply_stack(
        self, stack: Array, owners: HostArray, v: Block, out: Block, precise: bool = False
    ) -> None:
        check_product("stack product", stack.shape[1:], v, out, None)
        check_shape("stack product", "a result", out.array.shape, v.array.shape)
        check_owners("stack product", owners, len(stack), v.columns)
        if id(owners) not in self._owners:
            self._owners[id(owners)] = owners, self.backend.asarray(owners.astype(np.int64))
        name = instance("stack_product", v.dtype, double_dtype(v.dtype) if precise else v.dtype)
        sizes = np.int64(v.rows), np.int64(v.columns)
        self.launcher.run(
            name,
            self.launcher.grid(v.rows, v.columns, 1, WARP),
            *sizes,
            stack,
            self._owners[id(owners)][1],
            v,
            out,
        )

    def scalars(self, table: HostArray, rows: int) -> Scalars:
        return CudaScalars(self.backend, table)

    def product_and_step_length(
        self, matrix: Csr, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        def launch(*reduction: Any) -> None:
            self._sparse_product(matrix, p, q, None, None, False, reduction[2:])

        self._reduce_into_scalars(launch, p, scalars, Stage.CURVATURE, allreduce)

    def step_length(self, p: Block, q: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        self._reduce_into_scalars(
            lambda *rest: self.launcher.over_block("dots", p, p, q, None, *rest),
            p,
            scalars,
            Stage.CURVATURE,
            allreduce,
        )

    def update_residual(
        self, r: Block, q: Block, weights: Array | None, scalars: Any, allreduce: Allreduce = None
    ) -> None:
        def launch(*reduction: Any) -> None:
            self.launcher.over_block("update_residual", r, r, q, *_weights(weights, r), *reduction)

        self._reduce_into_scalars(launch, r, scalars, Stage.RESIDUAL, allreduce)

    def step_residual(self, r: Block, q: Block, scalars: Any) -> None:
        no_sums = None, None, None, scalars.table, *NO_REDUCTION[-2:]
        self.launcher.over_block("update_residual", r, r, q, *_weights(None, r), *no_sums)

    def residual_products(self, r: Block, z: Block, scalars: Any, allreduce: Allreduce = None) -> None:
        self._reduce_into_scalars(
            lambda *rest: self.launcher.over_block("dots", r, r, r, z, *rest),
            r,
            scalars,
            Stage.RESIDUAL,
            allreduce,
        )

    def update_iterate(
        self, x: Block | None, p: Block, z: Block, weights: Array | None, scalars: Any
    ) -> None:
        self.launcher.over_block("update_iterate", p, x, p, z, *_weights(weights, p), scalars.table)

    def predict(
        self, r: Block, z: Block, p: Block, s: Block, t: Block, scalars: Any, start: StartAllreduce
    ) -> Step:
        totals = self.scratch("prediction", 5, r.columns, FLOAT64).array
        table = scalars.table
        self._totals("pipelined_products", 5, r, r, z, p, s, t, out=totals)
        receive = start(totals) if start else lambda: totals

        def finish() -> None:
            sums = Block(receive(), FLOAT64)
            self.launcher.over_block("predict_scalars", sums, sums, table, scalars.logging, typed=False)

        return finish

    def block_steps(self, like: Block, table: HostArray) -> tuple[BlockSteps, Scalars]:
        steps = CudaBlockSteps(self.launcher, like, table)
        return steps, steps.scalars

    def record(self, step: Step) -> Step:
        """Capturing runs nothing, and the graph is launched in the caller's stream: it needs no events."""
        cuda = self.backend.cupy.cuda
        try:
            with cuda.Stream(non_blocking=True) as stream:
                stream.begin_capture()
                try:
                    step()
                finally:
                    graph = stream.end_capture()
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            if "CAPTURE" not in str(error).upper():
                raise
            return (
                step  # Another thread has spoilt the capture, for instance by waiting for the whole device.
            )
        return lambda: graph.launch(cuda.get_current_stream())

    def repeater(self, step: Step, scalars: Scalars, replayable: bool) -> Callable[[int], None]:
        if not replayable:
            return super().repeater(step, scalars, replayable)
        is_warm = False

        @functools.cache
        def graph(steps: int) -> Step:
            def several() -> None:
                for _ in range(steps):
                    step()

            return self.record(several)

        def repeat(most: int) -> None:
            nonlocal is_warm
            # Start with short intervals: steps past the end of a quick solve are wasted.
            count = min(
                most, max(4, self.steps_taken), _GRAPH_STEPS * (1 + (self.steps_taken >= _LONG_SOLVE))
            )
            length = _GRAPH_STEPS if is_warm and count >= _GRAPH_STEPS else 1
            for _ in range(count // length):
                # The very first step makes the allocations that a capture must not.
                (graph(length) if is_warm else step)()
                is_warm = True
                self.steps_taken += length

        return repeat

    def _sparse_product(
        self,
        matrix: Csr,
        v: Block,
        out: Block,
        rhs: Any,
        weights: Any,
        precise: bool,
        reduction: tuple[Any, ...],
    ) -> None:
        """Of the `reduction`, only the arguments after its space are given."""
        check_sparse_product(matrix, v, out, rhs, weights, reduction[1] if reduction else None)
        csr, long_rows, longest, *packed, offsets = formats.stored(self.backend, matrix, v)
        wide = double_dtype(v.dtype) if precise else v.dtype
        index = csr.indptr.dtype
        width = LOAD_BYTES // v.dtype.itemsize
        is_aligned = not any(block.array.data.ptr % LOAD_BYTES for block in (v, out, rhs or out))
        if v.columns % width or not is_aligned or wide != v.dtype or index.itemsize > 4 or csr.is_stack:
            width = 1
        n = out.rows
        k = v.columns // width
        lanes = lanes_for(v.columns // width)
        # In CSR, share a row among as many threads as leaves each about two of its entries.
        sharing = min(WARP // lanes, lanes_for(csr.entries // max(2 * n, 1))) if packed[0] is None else 1
        long_count, diagonals = (0 if part is None else len(part) for part in (long_rows, offsets))
        self.launcher.run(
            instance("sparse_product", v.dtype, wide, index, width),
            self.launcher.grid(n, k, lanes, sharing),
            *(
                np.int64(n),
                np.int64(k),
                np.int32(lanes),
                np.int32(sharing),
                np.int32(csr.is_stack),
                *csr.arrays,
            ),
            *(np.int64(long_count), long_rows, np.int64(longest), *packed, offsets, np.int32(diagonals)),
            *(v, out, rhs, weights),
            *((*self._space(width, k), *reduction) if reduction else NO_REDUCTION),
        )

    def _reduce_into_scalars(
        self, launch: Callable[..., None], over: Block, scalars: Any, stage: Stage, allreduce: Allreduce
    ) -> None:
        """Launch a reduction that updates the scalars itself, unless other processes must add to it first."""
        ending = scalars.table, np.int32(stage), scalars.logging
        totals = self.backend.cupy.zeros((2, over.columns), dtype=FLOAT64) if allreduce else None
        launch(*self._space(2, over.columns), totals, *ending)
        if allreduce:
            sums = allreduce(totals[: 1 if stage == Stage.CURVATURE else 2, :])  # type: ignore[index]
            self.launcher.over_block("update_scalars", Block(sums, FLOAT64), sums, *ending, typed=False)


def _weights(weights: Array | None, over: Block) -> tuple[Array | None, np.int32]:
    check_weights("weighted update", weights, over)
    return weights, np.int32(weights is not None and weights.shape[1] > 1)
