"""Leaving out stored zeros that stand alone, since each would be a false link between distant unknowns.

A zero beside an entry that is not zero stays. It belongs to a node's block or to a stencil, whose regular
pattern is worth more than the entry.
"""

import copy

from gpucg.backends.storage import Array, Csr
from gpucg.operators.base import Operator
from gpucg.operators.sparse import Sparse

_BLOCK_REACH = 2  # In a block of three unknowns, entries lie so many columns apart.


def lone_zeros(A: Operator) -> Array | None:
    """Whether each stored entry is one, in all the matrices of a stack. None if there is none."""
    # On a GPU, the search would cost every solve two compilations and room for a flag on each entry.
    if not isinstance(A, Sparse) or A.comm.distributed or not A.backend.on_host:
        return None
    xp = A.backend.xp
    matrix = A.matrix
    is_zero = xp.all(matrix.data == 0, axis=1) if matrix.is_stack else matrix.data == 0
    if not bool(xp.any(is_zero)):
        return None
    is_lone = is_zero
    for distance in range(1, min(_BLOCK_REACH + 1, matrix.entries)):
        is_near = matrix.indices[distance:] - matrix.indices[:-distance] == distance
        padding = xp.zeros_like(is_zero[:distance])
        is_lone = is_lone & ~xp.concat([is_near & ~is_zero[distance:], padding])
        is_lone = is_lone & ~xp.concat([padding, is_near & ~is_zero[:-distance]])
    return is_lone if bool(xp.any(is_lone)) else None


def without(A: Operator, is_left_out: Array) -> Operator:
    assert isinstance(A, Sparse)
    xp = A.backend.xp
    indptr, indices, values = A.matrix.arrays
    kept = xp.nonzero(~is_left_out)[0]
    pointers = xp.astype(xp.searchsorted(kept, xp.astype(indptr, kept.dtype)), indptr.dtype)
    pruned = copy.copy(A)
    pruned.matrix = Csr(pointers, xp.take(indices, kept), xp.take(values, kept, axis=0), A.matrix.shape)
    pruned.own_rows = pruned.matrix
    pruned.entries = A.matrix_count * pruned.matrix.entries
    return pruned
