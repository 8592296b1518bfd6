"""The sparse kernels on a GPU."""

import functools
from typing import Any

import numpy as np

from gpucg.backends.choice import backend_of
from gpucg.backends.cupy import CudaBackend
from gpucg.backends.cupy_reductions import NULL
from gpucg.backends.storage import Array, Csr, DType, HostArray
from gpucg.kernels import sparse_selftest
from gpucg.kernels.cuda import entrywise, source
from gpucg.kernels.cuda.faults import SET_UP, compiling
from gpucg.kernels.cuda.translate import kernel_source
from gpucg.kernels.elementwise import Rule
from gpucg.kernels.portable.sparse import Figure, pointers_and_total, unchanged
from gpucg.kernels.rowwise import programs
from gpucg.kernels.rowwise.kernels import RowwiseKernels

_THREADS = 64
_WORKERS_PER_PROCESSOR = 1024
_WORK_SPACE = 1 << 28
_WARPS_PER_PROCESSOR = 64
_WIDEST = 1 << 30  # The tables of a product hold its columns in 32 bits.


def program_source(program: str, types: tuple[str, ...]) -> str:
    return source.preamble() + kernel_source(getattr(programs, program), list(types))


@functools.cache
def _compiled(backend: CudaBackend, program: str, types: tuple[str, ...]) -> Any:
    with compiling(backend, SET_UP):
        code = program_source(program, types)
        module = backend.cupy.RawModule(code=code, options=source.UNFUSED_OPTIONS, name_expressions=[program])
        return module.get_function(program)


def product_names(dtype: DType, index: DType) -> list[str]:
    return [source.instance("plan_product", index), source.instance("matrix_product", dtype, index)]


@functools.cache
def _compiled_product(backend: CudaBackend, dtype: DType, index: DType) -> list[Any]:
    names = product_names(dtype, index)
    with compiling(backend, SET_UP):
        module = backend.cupy.RawModule(
            code=source.product_code(), options=source.UNFUSED_OPTIONS, name_expressions=names
        )
        return [module.get_function(name) for name in names]


def product_warps(rows: int, processors: int) -> int:
    """Warp w takes the rows w, w + warps, and so on."""
    per_block = source.THREADS // source.WARP
    return per_block * max(1, min(-(-rows // per_block), processors * _WARPS_PER_PROCESSOR // per_block))


@functools.cache
def _tested_kernels(backend: CudaBackend) -> set[str]:
    return set()


class CudaSparseKernels(RowwiseKernels):
    backend: CudaBackend
    terms_per_piece = 100_000_000  # Each piece costs launches and waits, and no cache holds one anyway.
    rounds_per_look = 3

    def __init__(self, backend: CudaBackend) -> None:
        self.backend = backend
        self.xp = backend.cupy

    def _test_once(self, program: str) -> None:
        """Threads that come meanwhile go on untested, and a fault then stops their later calls."""
        tested = _tested_kernels(self.backend)
        kernel = sparse_selftest.KERNEL_OF.get(program)
        if kernel and kernel not in tested:
            tested.add(kernel)
            with compiling(self.backend, SET_UP):
                sparse_selftest.compare_with_reference(self, kernel)

    def each(self, rule: Rule, *arguments: Any, dtype: DType | None = None) -> Array:
        return entrywise.each(self.backend, rule, *arguments, dtype=dtype)

    def run(self, program: str, over: Csr | int, *arguments: Array | int, workers: int | None = None) -> None:
        self._test_once(program)
        rows = over.shape[0] if isinstance(over, Csr) else over
        workers = workers or self.workers(rows, 0)
        types = tuple(
            "Offset" if isinstance(value, int) else f"{source.C_TYPES[value.dtype]}*" for value in arguments
        )
        given = (
            np.int64(value) if isinstance(value, int) else value for value in (rows, workers, *arguments)
        )
        _compiled(self.backend, program, types)((-(-workers // _THREADS),), (_THREADS,), tuple(given))

    def workers(self, rows: int, bytes_each: int) -> int:
        return max(
            1, min(rows, self.backend.processors * _WORKERS_PER_PROCESSOR, _WORK_SPACE // max(bytes_each, 1))
        )

    def aligned_zeros(self, count: int, dtype: DType) -> Array:
        return self.xp.zeros(count, dtype)

    def mark_diagonals(self, matrix: Csr, used: Array) -> None:
        numbers = self.xp.empty(matrix.entries, np.int64)
        self.run("number_diagonals", matrix, *matrix.arrays[:2], matrix.shape[0], numbers)
        used[numbers] = 1

    def fill(self, program: str, matrix: Csr, *arguments: Array | int) -> None:
        self.run(program, matrix, *matrix.arrays, *arguments)

    def adjoint(self, A: Csr) -> Csr:
        order = self.xp.argsort(A.indices)  # This sort is stable.
        indptr = self.xp.zeros(A.shape[1] + 1, A.indptr.dtype)
        adjoint = Csr(indptr, self.xp.empty_like(A.indices), self.xp.empty_like(A.data), A.shape[::-1])
        self.run("gather_adjoint", A.entries, *A.arrays, *A.shape, order, *adjoint.arrays)
        return adjoint

    def sample_rows(self, A: Csr, rows: HostArray, first_row: int, most: int) -> Array:
        if backend_of(A.indptr) != self.backend:
            return super().sample_rows(A, rows, first_row, most)
        figures = self.xp.empty((len(Figure), len(rows)))
        arrays = map(self.xp.ascontiguousarray, A.arrays)
        self.run(
            "sample_rows", len(rows), *arrays, self.backend.asarray(rows), len(rows), first_row, most, figures
        )
        return figures

    def product(self, A: Csr, B: Csr, most: float = np.inf) -> Csr | None:
        if B.shape[1] > _WIDEST:
            return super().product(A, B, most)
        self._test_once("count_product")
        xp = self.xp
        rows = A.shape[0]
        dtype = np.result_type(A.data.dtype, B.data.dtype)
        index = np.result_type(A.indptr.dtype, A.indices.dtype, B.indptr.dtype, B.indices.dtype)
        factors = [
            self.backend.cast(*pair)
            for matrix in (A, B)
            for pair in zip(matrix.arrays, (index, index, dtype), strict=True)
        ]
        plan, multiply = _compiled_product(self.backend, dtype, index)
        warps = product_warps(rows, self.backend.processors)
        shape = (warps * source.WARP // source.THREADS,), (source.THREADS,)

        bits = xp.empty(rows, np.uint8)
        table_starts = xp.empty(warps, np.int64)
        claimed = xp.zeros(1, np.uint64)
        plan(
            *shape,
            (np.int64(rows), np.int64(B.shape[1]), *factors[:2], factors[3], bits, table_starts, claimed),
        )
        keys, places = xp.empty((2, int(claimed.get()[0])), np.int32)
        given = np.int64(rows), *factors, bits, table_starts, keys, places

        counts = xp.empty(rows, np.int32)
        multiply(*shape, (*given, counts, NULL, NULL, NULL))
        starts, entries = pointers_and_total(xp, counts, wide=True)
        if entries > most:
            return None
        indices = xp.empty(entries, np.int32)
        values = xp.empty(entries, dtype)
        multiply(*shape, (*given, counts, starts, indices, values))
        indptr = self.each(unchanged, starts, dtype=np.dtype(np.int32)) if entries < 2**31 else starts
        return Csr(indptr, indices, values, (rows, B.shape[1]), ordered=False)
