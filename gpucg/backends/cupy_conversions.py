"""Conversions that CuPy has too, but not exactly or not repeatably."""

import functools
from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Csr, DType, double_dtype, real_dtype

# CuPy compiles with -ftz=true, so its own casts turn subnormal single-precision numbers into zero.
_RESIZE = {
    "f": ("float64 x", "float32 y", 'float z; asm("cvt.rn.f32.f64 %0, %1;" : "=f"(z) : "d"(x)); y = z'),
    "d": ("float32 x", "float64 y", 'double z; asm("cvt.f64.f32 %0, %1;" : "=d"(z) : "f"(x)); y = z'),
}
# CuPy adds repeated entries atomically, in an order that changes from run to run.
_SUM_RUNS = (
    "raw T values, int64 start, int64 stop",
    "T total",
    "total = values[start]; for (long long at = start + 1; at < stop; ++at) total += values[at]",
)


@functools.cache
def _elementwise(cupy: Any, definition: tuple[str, str, str]) -> Any:
    return cupy.ElementwiseKernel(*definition, "gpucg_conversion")


def cast(cupy: Any, array: Array, dtype: DType, copy: bool) -> Array:
    """A C-order array, since raw kernels ignore strides."""
    if (
        array.dtype.char not in "fdFD"
        or dtype.kind not in "fc"
        or real_dtype(array.dtype) == real_dtype(dtype)
    ):
        return array.astype(dtype, order="C", copy=copy)
    source = np.result_type(real_dtype(array.dtype), np.complex64 if dtype.kind == "c" else np.float32)
    parts = array.astype(source, order="C", copy=False).reshape(-1).view(real_dtype(source))
    return _elementwise(cupy, _RESIZE[real_dtype(dtype).char])(parts).view(dtype).reshape(array.shape)


def row_numbers(cupy: Any, indptr: Array, entries: int) -> Array:
    """The row of each entry."""
    return cupy.searchsorted(indptr, cupy.arange(entries, dtype=indptr.dtype), side="right") - 1


def from_entries(cupy: Any, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Csr:
    """Canonical CSR from entries in any order, of which those in one place are added up."""
    keys = rows.astype(np.int64) * shape[1] + columns
    order = cupy.argsort(keys)  # This sort is stable.
    keys = keys[order]
    values = values[order]
    starts = cupy.flatnonzero(cupy.diff(keys, prepend=keys[:1] - 1)) if len(keys) else keys
    if len(starts) < len(keys):
        stops = cupy.append(starts[1:], len(keys))
        totals = _elementwise(cupy, _SUM_RUNS)(
            cast(cupy, values, double_dtype(values.dtype), False), starts, stops
        )
        keys = keys[starts]
        values = cast(cupy, totals, values.dtype, False)
    index = np.int32 if max(len(keys), *shape) < 2**31 else np.int64
    indptr = cupy.searchsorted(keys, cupy.arange(shape[0] + 1, dtype=np.int64) * shape[1])
    return Csr(indptr.astype(index), (keys % max(shape[1], 1)).astype(index), values, shape)
