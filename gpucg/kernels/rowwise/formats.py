"""Repacking a CSR matrix, on any device, so that neighbouring rows lie side by side.

- Diagonals: no indices at all. A real symmetric matrix stores one triangle, which the other points into.
- Slices (sliced ELLPACK): `height` rows interleaved, and padded with zeros to the longest.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, Csr, DType
from gpucg.kernels.portable.sparse import compressed, pointers_and_total

_MOST_PADDING = 1.5  # Stored entries per nonzero beyond which diagonals lose to rows.
_MOST_SLICE_PADDING = 2.0


class Packer(Protocol):
    @property
    def xp(self) -> Any: ...

    @property
    def backend(self) -> Backend: ...

    def aligned_zeros(self, count: int, dtype: DType) -> Array: ...

    def mark_diagonals(self, matrix: Csr, used: Array) -> None:
        """used[n + j − i] = 1 for each entry (i, j)."""

    def fill(self, program: str, matrix: Csr, *arguments: Array | int) -> None:
        """Run a row program that takes the matrix's arrays first."""


class Diagonals(NamedTuple):
    starts: Array  # Entry (i, i + offsets[d]) is values[starts[d] + i], or 0 if that is outside the matrix.
    values: Array
    offsets: Array


class Slices(NamedTuple):
    starts: Array  # Entry e of row i is at starts[i // height] + e height + i % height.
    values: Array
    indices: Array


def most_diagonals(matrix: Csr) -> float:
    return _MOST_PADDING * matrix.entries / matrix.shape[0]


def as_diagonals(packer: Packer, matrix: Csr, dtype: DType, most: float = np.inf) -> Diagonals | None:
    n = matrix.shape[0]
    xp = packer.xp
    if n != matrix.shape[1] or matrix.entries == 0 or not matrix.ordered or matrix.transient:
        return None
    used = xp.zeros(2 * n, np.uint8)
    packer.mark_diagonals(matrix, used)
    if packer.backend.total(used.view(bool)) > min(most, most_diagonals(matrix)):
        return None
    offsets = packer.backend.to_numpy(compressed(xp, used.view(bool))).astype(np.int64) - n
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
    values = packer.aligned_zeros(int(starts.max()) + stride, dtype)
    packed = Diagonals(xp.asarray(starts), values, xp.asarray(offsets))
    packer.fill("fill_diagonals", matrix, packed.offsets, packed.starts, 0 if mirrored else -n, values)
    return packed


def as_slices(
    packer: Packer, matrix: Csr, dtype: DType, index_dtype: DType, height: int, longest: int
) -> Slices | None:
    """Rows of more than `longest` entries are left out."""
    n = matrix.shape[0]
    xp = packer.xp
    if matrix.entries == 0 or matrix.transient:
        return None
    sizes = xp.empty(-(-n // height), np.int64)
    packer.fill("measure_slices", matrix, n, longest, height, sizes)
    starts, count = pointers_and_total(xp, sizes, wide=True)
    if count > _MOST_SLICE_PADDING * matrix.entries:
        return None
    packed = Slices(starts, packer.aligned_zeros(count, dtype), packer.aligned_zeros(count, index_dtype))
    packer.fill("fill_slices", matrix, longest, starts, height, packed.indices, packed.values)
    return packed
