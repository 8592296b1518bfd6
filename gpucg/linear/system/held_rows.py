"""Boundary rows that hold only their diagonal entry, while their columns were kept.

Such an A is not symmetric. But once x has its values in those rows, a correction is zero there, so CG can
work with the symmetric matrix that lacks those columns. The residual is still that of the user's A.
"""

from dataclasses import dataclass

from gpucg.backends.storage import Array, Block, Csr
from gpucg.kernels.protocol import Kernels
from gpucg.linear.system.variables import ChangeOfVariables
from gpucg.operators.base import Operator
from gpucg.operators.dense import Dense
from gpucg.operators.sparse import Sparse
from gpucg.operators.stored import symmetry_tolerance


@dataclass(frozen=True, eq=False)
class HeldRows(ChangeOfVariables):
    given_A: Operator
    symmetric_A: Operator
    is_held: Array  # (n, 1)

    def x_in(self, kernels: Kernels, x0: Block | None, b: Block) -> Block:
        """The first guess, with the held unknowns at their values."""
        others = x0.array if x0 else kernels.xp.zeros_like(b.array)
        values = kernels.backend.cast(b.array / self.given_A.diagonal, b.dtype)
        return kernels.load(kernels.xp.where(self.is_held, values, others), b.dtype)


def held_rows_of(A: Operator, kernels: Kernels) -> HeldRows | None:
    """None unless A is one matrix, and is symmetric without the columns of such rows.

    A triangular A never counts, because it is more likely to be half of a symmetric one.
    """
    if A.batch_shape:
        return None
    found = _of_dense(A, kernels) if isinstance(A, Dense) else _of_sparse(A, kernels)
    if found:
        found.symmetric_A.exponent = A.exponent
        found.symmetric_A.scale_range = A.scale_range
    return found


def _of_dense(A: Dense, kernels: Kernels) -> HeldRows | None:
    xp = kernels.xp
    values = A.values(A.dtype)
    is_held = (xp.count_nonzero(values, axis=1, keepdims=True) == 1) & (A.diagonal > 0)
    if not (bool(xp.any(xp.triu(values, k=1) != 0)) and bool(xp.any(xp.tril(values, k=-1) != 0))):
        return None
    symmetric = xp.where(is_held.mT & ~is_held, 0.0, values)
    if not kernels.is_hermitian(symmetric[None, ...], A.dtype, symmetry_tolerance(A.dtype)):
        return None
    return HeldRows(A, Dense(A.backend, symmetric, A.dtype, A.diagonal), is_held)


def _of_sparse(A: Operator, kernels: Kernels) -> HeldRows | None:
    assert A.matrix
    xp = kernels.xp
    indptr, indices, values = A.matrix.arrays

    def pointers_of(is_kept: Array) -> Array:
        kept_before = xp.cumulative_sum(
            xp.astype(is_kept, indptr.dtype), dtype=indptr.dtype, include_initial=True
        )
        return xp.take(kept_before, indptr)

    is_held = (xp.diff(pointers_of(values != 0)) == 1) & (A.diagonal[:, 0] > 0)
    rows = (
        xp.searchsorted(
            indptr, xp.arange(A.entries, dtype=indptr.dtype, device=A.backend.device), side="right"
        )
        - 1
    )
    if not all(bool(xp.any(side & (values != 0))) for side in (rows < indices, rows > indices)):
        return None
    is_kept = (rows == indices) | ~(xp.take(is_held, rows) | xp.take(is_held, indices))
    symmetric = Csr(pointers_of(is_kept), indices[is_kept], values[is_kept], A.matrix.shape)
    properties = kernels.inspect(symmetric, symmetry_tolerance(A.dtype))
    if not properties.hermitian:
        return None
    symmetric.hermitian = properties.exactly_hermitian
    return HeldRows(A, Sparse(A.backend, symmetric, A.diagonal), is_held[:, None])
