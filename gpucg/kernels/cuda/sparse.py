"""The sparse kernels on a GPU."""

import functools
from typing import Any

import numpy as np

from gpucg.backends.cupy import CudaBackend
from gpucg.backends.storage import Array, Csr, DType
from gpucg.kernels.cuda import source
from gpucg.kernels.cuda.translate import kernel_source
from gpucg.kernels.portable.sparse import row_numbers
from gpucg.kernels.rowwise import programs
from gpucg.kernels.rowwise.kernels import RowwiseKernels

OPTIONS = (*source.OPTIONS, "--fmad=false")  # Each comparison then comes out as on the CPU.
_THREADS = 64
_WORKERS_PER_PROCESSOR = 1024
_WORK_SPACE = 1 << 28


def program_source(program: str, types: tuple[str, ...]) -> str:
    return source.preamble() + kernel_source(getattr(programs, program), list(types))


@functools.cache
def compiled(backend: CudaBackend, program: str, types: tuple[str, ...]) -> Any:
    module = backend.cupy.RawModule(
        code=program_source(program, types), options=OPTIONS, name_expressions=[program]
    )
    return module.get_function(program)


class CudaSparseKernels(RowwiseKernels):
    backend: CudaBackend

    def __init__(self, backend: CudaBackend) -> None:
        self.backend = backend
        self.xp = backend.cupy

    def run(self, program: str, over: Csr | int, *arguments: Array | int, workers: int | None = None) -> None:
        rows = over.shape[0] if isinstance(over, Csr) else over
        workers = workers or self.workers(rows, 0)
        types = tuple(
            "Offset" if isinstance(value, int) else f"{source.C_TYPES[value.dtype]}*" for value in arguments
        )
        given = (
            np.int64(value) if isinstance(value, int) else value for value in (rows, workers, *arguments)
        )
        compiled(self.backend, program, types)((-(-workers // _THREADS),), (_THREADS,), tuple(given))

    def workers(self, rows: int, bytes_each: int) -> int:
        return max(
            1, min(rows, self.backend.processors * _WORKERS_PER_PROCESSOR, _WORK_SPACE // max(bytes_each, 1))
        )

    def aligned_zeros(self, count: int, dtype: DType) -> Array:
        return self.xp.zeros(count, dtype)

    def mark_diagonals(self, matrix: Csr, used: Array) -> None:
        used[matrix.shape[0] - row_numbers(self.xp, matrix) + matrix.indices] = 1

    def fill(self, program: str, matrix: Csr, *arguments: Array | int) -> None:
        self.run(program, matrix, *matrix.arrays, *arguments)

    def adjoint(self, A: Csr) -> Csr:
        order = self.xp.argsort(A.indices)  # This sort is stable.
        indptr = self.xp.searchsorted(A.indices[order], self.xp.arange(A.shape[1] + 1, dtype=A.indices.dtype))
        arrays = indptr.astype(A.indptr.dtype), row_numbers(self.xp, A)[order].astype(A.indices.dtype)
        return Csr(*arrays, A.data[order].conj(), A.shape[::-1])
