"""The factor of one large dense matrix on a GPU, by cuSOLVER's `potrf` and `potrs`."""

import importlib
from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Block, DType, real_dtype
from gpucg.factor.base import Factor
from gpucg.kernels.cuda.fronts import Panels
from gpucg.kernels.cuda.kernels import CudaKernels
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator

_LOWER = 0  # CUBLAS_FILL_MODE_LOWER
_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}


class CusolverFactor(Factor):
    replayable = False  # CuPy allows no library call in a graph.

    def __init__(self, A: Operator, cupy: Any, panels: Panels) -> None:
        super().__init__(A.backend, A.rows, A.dtype)
        self.cupy = cupy
        self.panels = panels
        self.batch_shape = A.batch_shape

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        L, scales = self.panels[:2]
        scaled = self.cupy.ascontiguousarray(scales * v.array)
        is_split = scaled.dtype.kind != L.dtype.kind  # A real factor sees twice the columns.
        x = (scaled.view(real_dtype(scaled.dtype)) if is_split else scaled).astype(L.dtype, order="F")
        n, k = x.shape
        failure = self.cupy.empty(1, np.int32)
        handle = self.cupy.cuda.device.get_cusolver_handle()
        _routine("potrs", L.dtype)(handle, _LOWER, n, k, L.data.ptr, n, x.data.ptr, n, failure.data.ptr)
        answer = self.cupy.ascontiguousarray(scales * x)
        kernels.assign(out, answer.view(scaled.dtype))


def factorise(
    A: Operator, kernels: CudaKernels, panels: Panels, null_pivot: float
) -> tuple[Factor, Array] | None:
    """It overwrites the assembled matrix in `panels`. None if a pivot is null."""
    backend = kernels.backend
    cupy = backend.cupy
    L = panels.values
    matrix = cupy.cuda.device.get_cusolver_handle(), _LOWER, A.rows, L.data.ptr, A.rows
    work = cupy.empty(_routine("potrf_bufferSize", L.dtype)(*matrix), L.dtype)
    failure = cupy.empty(1, np.int32)
    _routine("potrf", L.dtype)(*matrix, work.data.ptr, len(work), failure.data.ptr)
    roots = L[:, :: A.rows + 1].real
    pivots = roots * roots
    if failure.get()[0] or backend.total(pivots > null_pivot) < A.rows:
        return None
    return CusolverFactor(A, cupy, panels), pivots


def _routine(name: str, dtype: DType) -> Any:
    return getattr(importlib.import_module("cupy_backends.cuda.libs.cusolver"), _PREFIXES[dtype.char] + name)
