"""Choosing the format of a matrix that moves the fewest bytes.

Slices serve a single real column. Plain CSR is slices of height 1, and needs no copy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import Csr, DType, HostArray, real_dtype
from gpucg.kernels.cpu.layout import EVEN_CUTS, PARTS_CUT
from gpucg.kernels.cpu.runtime.memory import aligned_zeros
from gpucg.kernels.cpu.runtime.program import run_over_rows
from gpucg.kernels.rowwise.formats import as_diagonals, as_slices, most_diagonals

_SAMPLED_ROWS = 100


class Packed(NamedTuple):
    """The first arguments of the loop `products.sparse`."""

    starts: HostArray
    values: HostArray
    indices: HostArray | None
    offsets: HostArray | None
    diagonals: int
    cuts: Sequence[int]  # Not an argument: see `layout.CUTS`.


def packed(matrix: Csr, dtype: DType, height: int) -> tuple[Packed, int]:
    """The matrix in `dtype`'s precision, and how many rows its format takes at once: `height` or 1."""
    if matrix.data.dtype.kind != "c":
        dtype = real_dtype(dtype)
    cache = matrix.packed
    if ("diagonals", dtype) not in cache:
        cache["diagonals", dtype] = _as_diagonals(matrix, dtype)
    if diagonals := cache["diagonals", dtype]:
        return diagonals, height
    if height > 1:
        if ("slices", dtype, height) not in cache:
            cache["slices", dtype, height] = _as_slices(matrix, dtype, height)
        if slices := cache["slices", dtype, height]:
            return slices, height
    if ("rows", dtype) not in cache:
        values = np.asarray(matrix.data, dtype)
        cache["rows", dtype] = Packed(
            matrix.indptr, values, _unsigned(matrix.indices), None, 0, even_cuts(matrix.indptr, 1)
        )
    return cache["rows", dtype], 1


def has_diagonals(matrix: Csr) -> bool:
    """Whether a product has already stored it by diagonals."""
    return bool(matrix.packed.get(("diagonals", matrix.data.dtype)))


def even_cuts(starts: HostArray, height: int) -> list[int]:
    """Threads must share the entries evenly, since each waits for the slowest."""
    shares = (np.arange(PARTS_CUT + 1) * int(starts[-1]) // PARTS_CUT).astype(starts.dtype)
    return list((height * starts.searchsorted(shares)).tolist())


def _unsigned(indices: HostArray) -> HostArray:
    return indices.view(f"u{indices.itemsize}")


class _HostPacker:
    xp = np
    backend = HOST

    def aligned_zeros(self, count: int, dtype: DType) -> HostArray:
        return aligned_zeros((count,), dtype)

    def mark_diagonals(self, matrix: Csr, used: HostArray) -> None:
        n = matrix.shape[0]
        run_over_rows("rows.mark_diagonals", n, matrix.entries, *matrix.arrays[:2], n, used)

    def fill(self, program: str, matrix: Csr, *arguments: HostArray | int) -> None:
        run_over_rows(f"rows.{program}", matrix.shape[0], 2 * matrix.entries, *matrix.arrays, *arguments)


def _as_diagonals(matrix: Csr, dtype: DType) -> Packed | None:
    if _has_too_many_diagonals(matrix) or not (found := as_diagonals(_HostPacker(), matrix, dtype)):
        return None
    return Packed(found.starts, found.values, None, found.offsets, len(found.offsets), EVEN_CUTS)


def _has_too_many_diagonals(matrix: Csr) -> bool:
    """Whether a few rows alone lie on too many diagonals. That spares a pass over most other matrices."""
    n = matrix.shape[0]
    if n < 100 * _SAMPLED_ROWS:
        return False
    rows = np.arange(n // 2, n // 2 + _SAMPLED_ROWS)
    starts = matrix.indptr[rows[0] : rows[-1] + 2]
    offsets = matrix.indices[starts[0] : starts[-1]] - rows.repeat(np.diff(starts))
    return len(np.unique(offsets)) > most_diagonals(matrix)


def _as_slices(matrix: Csr, dtype: DType, height: int) -> Packed | None:
    index_dtype = np.dtype(np.uint16) if matrix.shape[1] <= 1 << 16 else _unsigned(matrix.indices).dtype
    found = as_slices(_HostPacker(), matrix, dtype, index_dtype, height, matrix.entries + matrix.shape[1])
    return found and Packed(*found, None, 0, even_cuts(found.starts, height))


def parts(stack: Csr, dtype: DType) -> tuple[HostArray, HostArray | None, HostArray | None]:
    """The real and imaginary parts of a stack's values, and the factor i."""
    if ("parts", dtype) not in stack.packed:
        values = stack.data
        real = real_dtype(dtype)
        rest = (
            (np.ascontiguousarray(values.imag, real), np.array([1j], dtype))
            if values.dtype.kind == "c"
            else (None, None)
        )
        stack.packed["parts", dtype] = np.ascontiguousarray(values.real, real), *rest
    return stack.packed["parts", dtype]  # type: ignore[no-any-return]
