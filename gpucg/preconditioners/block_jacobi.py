"""Inverses of small diagonal blocks, stored as one sparse matrix."""

from dataclasses import dataclass

import numpy as np

from gpucg.arguments import check_count
from gpucg.backends.storage import Csr
from gpucg.kernels.portable.sparse import pointers, row_numbers
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse, ExplicitInverse
from gpucg.operators.sparse import Sparse, moved
from gpucg.preconditioners.base import Preconditioner, SetupContext, checked_diagonal, definite_inverse


@dataclass(frozen=True)
class BlockJacobi(Preconditioner):
    """Invert consecutive diagonal blocks of A.

    Parameters
    ----------
    size : int
        Rows per block. A multiple of the number of unknowns per node works best.

    Examples
    --------
    >>> import gpucg
    >>> M = gpucg.preconditioners.BlockJacobi(size=2)
    >>> int(gpucg.solve([[2.0, 1], [1, 3]], [1, 1], M=M).iterations)
    1
    """

    name = "block-jacobi"
    size: int = 6

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", check_count("size", self.size, 1))

    def build(self, A: Operator, context: SetupContext) -> ApproximateInverse:
        matrix = self._entries(A, context)
        sparse = context.sparse
        xp = context.sparse.xp
        n = A.rows
        checked_diagonal(sparse, matrix)
        size = max(1, min(self.size, n))
        rows = row_numbers(xp, matrix)
        # The last block is padded with the identity.
        blocks = xp.tile(xp.eye(size, dtype=matrix.data.dtype), (-(-n // size), 1, 1))
        inside = rows // size == matrix.indices // size
        blocks.reshape(-1, size)[rows[inside], matrix.indices[inside] % size] = matrix.data[inside]
        columns = (
            xp.arange(n, dtype=matrix.indices.dtype)[:, None] // size * size + xp.arange(size, dtype=np.int32)
        ).ravel()
        values = definite_inverse(xp, blocks).ravel()[: n * size]
        inverse = Csr(pointers(xp, xp.full(n, size)), columns, values, matrix.shape)
        inverse = sparse.select(inverse, (columns < n) & (values != 0))
        return ExplicitInverse(Sparse(A.backend, moved(inverse, A.backend, A.dtype)))
