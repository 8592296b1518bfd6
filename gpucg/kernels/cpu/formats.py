"""Repacking a CSR matrix into whichever format moves the fewest bytes.

- Diagonals: no indices at all. A real symmetric matrix stores one triangle, which the other points into.
- Slices (sliced ELLPACK): `height` rows side by side, padded to the longest, for a single real column.
- Rows: plain CSR, which is slices of height 1, and needs no copy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Csr, DType, HostArray, real_dtype
from gpucg.kernels.cpu.layout import EVEN_CUTS, PARTS_CUT
from gpucg.kernels.cpu.runtime.memory import aligned, aligned_zeros
from gpucg.kernels.cpu.runtime.program import run_over_rows

_MOST_PADDING = 1.5  # Stored entries per nonzero beyond which diagonals lose to rows.
_MOST_SLICE_PADDING = 2.0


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
    if height > 1 and not matrix.transient:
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


def even_cuts(starts: HostArray, height: int) -> list[int]:
    """Threads must share the entries evenly, since each waits for the slowest."""
    shares = (np.arange(PARTS_CUT + 1) * int(starts[-1]) // PARTS_CUT).astype(starts.dtype)
    return list((height * starts.searchsorted(shares)).tolist())


def _unsigned(indices: HostArray) -> HostArray:
    return indices.view(f"u{indices.itemsize}")


def _as_diagonals(matrix: Csr, dtype: DType) -> Packed | None:
    (n, columns), indptr, indices = matrix.shape, matrix.indptr, matrix.indices
    if n != columns or matrix.entries == 0 or not matrix.ordered or matrix.transient:
        return None
    most = _MOST_PADDING * matrix.entries / n
    used = np.zeros(2 * n, np.uint8)
    run_over_rows("mark_diagonals", n, matrix.entries, indptr, indices, n, used)
    if np.count_nonzero(used) > most:
        return None
    offsets = used.nonzero()[0].astype(np.int64) - n
    mirrored = matrix.hermitian and dtype.kind != "c" and not (offsets + offsets[::-1]).any()
    stored = offsets >= 0 if mirrored else np.ones(len(offsets), bool)
    # Diagonal −d is diagonal d moved down d rows. The d entries before that diagonal must read as zero:
    # they are padding for the first, and for the others the unused end of a longer one before it.
    lead = int(offsets[-1]) if mirrored else 0
    stride = (n + 15) // 16 * 16 + 16  # Not a power of two, which would crowd one cache set.
    starts = np.zeros(len(offsets), np.int64)
    starts[stored] = (lead + 15) // 16 * 16 + stride * np.arange(stored.sum())[::-1]
    if mirrored:
        starts[~stored] = (starts[::-1] + offsets)[~stored]
    values = aligned_zeros((int(starts.max()) + stride,), dtype)
    arguments = indptr, indices, matrix.data, offsets, starts, 0 if mirrored else -n, values
    run_over_rows("fill_diagonals", n, matrix.entries, *arguments)
    return Packed(starts, values, None, offsets, len(offsets), EVEN_CUTS)


def _as_slices(matrix: Csr, dtype: DType, height: int) -> Packed | None:
    n = matrix.shape[0]
    if matrix.entries == 0:
        return None
    longest = np.maximum.reduceat(np.diff(matrix.indptr), np.arange(0, n, height))
    starts = np.concatenate([[0], height * np.cumsum(longest, dtype=np.int64)])
    if starts[-1] > _MOST_SLICE_PADDING * matrix.entries:
        return None
    index_dtype = np.dtype(np.uint16) if matrix.shape[1] <= 1 << 16 else _unsigned(matrix.indices).dtype
    indices, values = (aligned(np.empty, (int(starts[-1]),), kind) for kind in (index_dtype, dtype))
    indices[starts[-2] :] = values[starts[-2] :] = 0  # The last slice may lack rows.
    arguments = matrix.indptr, matrix.indices, matrix.data, starts, height, indices, values
    run_over_rows("fill_slices", n, 4 * matrix.entries, *arguments)
    return Packed(starts, values, indices, None, 0, even_cuts(starts, height))


def parts(stack: Csr, dtype: DType) -> tuple[HostArray, HostArray | None, HostArray | None]:
    """The real and imaginary parts of a stack's values, and the factor i."""
    if ("parts", dtype) not in stack.packed:
        values, real = stack.data, real_dtype(dtype)
        rest = (
            (np.ascontiguousarray(values.imag, real), np.array([1j], dtype))
            if values.dtype.kind == "c"
            else (None, None)
        )
        stack.packed["parts", dtype] = np.ascontiguousarray(values.real, real), *rest
    return stack.packed["parts", dtype]  # type: ignore[no-any-return]
