"""The factor of one large dense matrix on a GPU, by cuSOLVER's `potrf` and `potrs`."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import BLAS_LETTERS, Array, Block, DType, double_dtype, real_dtype
from gpucg.factor.base import Factor
from gpucg.factor.inversion import require_room
from gpucg.kernels.cuda.fronts import Panels
from gpucg.kernels.cuda.kernels import CudaKernels
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator

_LOWER = 0  # CUBLAS_FILL_MODE_LOWER


class CusolverFactor(Factor):
    replayable = False  # CuPy allows no library call in a graph.

    def __init__(self, A: Operator, cupy: Any, panels: Panels) -> None:
        super().__init__(A.backend, A.rows, A.dtype)
        self.cupy = cupy
        self.panels = panels
        self.order = np.arange(A.rows)
        self.batch_shape = A.batch_shape

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        kernels.assign(out, self._scaled_after(self._solve, self.panels.scales * v.array))

    def multiply_by_root(self, kernels: Kernels, z: Block, out: Block) -> None:
        wide = z.array.astype(double_dtype(z.dtype))
        kernels.assign(out, self._scaled_after(functools.partial(self._solve_triangular, "C"), wide))

    def diagonal_of_inverse(self, kernels: Kernels) -> Array:
        """The squared lengths of the columns of L⁻¹."""
        W = kernels.view(self._solve_triangular("N", self._scales_on_diagonal()), self.panels.values.dtype)
        return kernels.dots(W, W)[None, :]

    def dense_inverse(self, kernels: Kernels) -> Array:
        """CuPy does not offer `potri`."""
        inverse = self._solve(self._scales_on_diagonal())
        inverse *= self.panels.scales
        return inverse[None, :, :]

    def _scales_on_diagonal(self) -> Array:
        L, scales = self.panels[:2]
        require_room(self.backend, 2 * L.nbytes)
        return self.cupy.diag(scales[:, 0].astype(L.dtype)).T

    def _scaled_after(self, solve: Callable[[Array], Array], y: Array) -> Array:
        """y is in double precision, like the scales."""
        L, scales = self.panels[:2]
        y = self.cupy.ascontiguousarray(y)
        is_split = y.dtype.kind != L.dtype.kind  # A real factor sees twice the columns.
        x = solve((y.view(real_dtype(y.dtype)) if is_split else y).astype(L.dtype, order="F"))
        return self.cupy.ascontiguousarray(scales * x).view(y.dtype)

    def _solve_triangular(self, operation: str, x: Array) -> Array:
        L = self.panels.values.reshape(self.rows, self.rows).T
        solve = importlib.import_module("cupyx.scipy.linalg").solve_triangular
        return solve(L, x, trans=operation, lower=True, overwrite_b=True)

    def _solve(self, x: Array) -> Array:
        """In place, on an array in Fortran order."""
        L = self.panels.values
        n, k = x.shape
        failure = self.cupy.empty(1, np.int32)
        handle = self.cupy.cuda.device.get_cusolver_handle()
        _routine("potrs", L.dtype)(handle, _LOWER, n, k, L.data.ptr, n, x.data.ptr, n, failure.data.ptr)
        return x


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
    return getattr(
        importlib.import_module("cupy_backends.cuda.libs.cusolver"), BLAS_LETTERS[dtype.char] + name
    )
