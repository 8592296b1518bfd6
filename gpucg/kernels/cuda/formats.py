"""Choosing the format in which a warp's loads of a matrix fill whole sectors."""

from typing import NamedTuple

import numpy as np

from gpucg.backends.cupy import CudaBackend
from gpucg.backends.storage import Array, Block, Csr, DType
from gpucg.kernels.cuda.faults import SET_UP, is_sound
from gpucg.kernels.cuda.source import MOST_DIAGONALS, WARP
from gpucg.kernels.cuda.sparse import CudaSparseKernels
from gpucg.kernels.elementwise import Flags, Wholes, entrywise
from gpucg.kernels.portable.sparse import compressed
from gpucg.kernels.rowwise.formats import as_diagonals, as_slices

PACKED_FROM = 20_000  # Entries. A product with fewer takes no longer than its launch.
_LONG_ROW = 8  # A long row has so many times the mean length,
_LEAST_LONG_ROW = 64  # and at least so many entries.


class Stored(NamedTuple):
    """The matrix as `sparse_product` takes it."""

    csr: Csr
    long_rows: Array = None  # Each gets a whole block of threads, and is read from `csr`.
    longest: int = 2**62  # No other row is longer.
    starts: Array = None  # This and the rest are those of diagonals, of slices, or of neither.
    values: Array = None
    indices: Array = None
    offsets: Array = None


def plain(backend: CudaBackend, matrix: Csr, dtype: DType) -> Csr:
    def convert() -> Csr:
        index = np.result_type(matrix.indptr.dtype, matrix.indices.dtype, np.int32)
        indptr, indices, data = map(backend.cast, matrix.arrays, (index, index, dtype))
        return Csr(indptr, indices, data, matrix.shape, ordered=matrix.ordered, transient=matrix.transient)

    return backend.share(matrix.packed, ("cuda", dtype), convert)  # type: ignore[no-any-return]


def stored(backend: CudaBackend, matrix: Csr, v: Block) -> Stored:
    """For products with blocks like `v`."""
    csr = plain(backend, matrix, v.dtype)
    if csr.is_stack or csr.entries < PACKED_FROM or not is_sound(backend, SET_UP):
        return Stored(csr)
    csr.hermitian = matrix.hermitian  # The copy may be older than this finding.
    # It is kept on the original. On the copy, to which it refers, it would make a reference cycle.
    best: Stored = backend.share(matrix.packed, ("best", v.dtype), lambda: _best(backend, csr, v))
    return best


@entrywise
def _is_longer(start: Wholes, stop: Wholes, limit: Wholes) -> Flags:
    return stop - start > limit


def _best(backend: CudaBackend, csr: Csr, v: Block) -> Stored:
    packer = CudaSparseKernels(backend)
    dtype = v.dtype
    mean = csr.entries // csr.shape[0]
    # A second copy must not take the room that the solve has counted on.
    has_room = backend.fits(2 * csr.entries * (dtype.itemsize + 16) + 8 * v.array.nbytes)
    diagonals = as_diagonals(packer, csr, dtype, MOST_DIAGONALS) if has_room else None
    if diagonals:
        return Stored(csr, **diagonals._asdict())
    longest = max(_LEAST_LONG_ROW, _LONG_ROW * mean)
    long_rows = compressed(backend.cupy, packer.each(_is_longer, csr.indptr[:-1], csr.indptr[1:], longest))
    # The threads that share a row of a warp's length already read it in whole sectors.
    slices = has_room and mean < WARP and as_slices(packer, csr, dtype, csr.indices.dtype, WARP, longest)
    return Stored(csr, long_rows, longest, *slices or ())
