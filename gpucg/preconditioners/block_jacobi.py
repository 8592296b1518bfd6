"""Inverses of small diagonal blocks, stored as one sparse matrix."""

from dataclasses import dataclass

import numpy as np

from gpucg.arguments import check_count
from gpucg.operators.base import Operator
from gpucg.operators.sparse import Sparse, upload
from gpucg.preconditioners.base import Preconditioner, SetupContext, definite_inverse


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

    def build(self, A: Operator, context: SetupContext) -> Operator:
        import scipy.sparse

        entries, n = self._host_matrix(A).tocoo(), A.rows
        size = max(1, min(self.size, n))
        count = -(-n // size)
        blocks = np.tile(np.eye(size, dtype=entries.dtype), (count, 1, 1))  # The identity pads the last.
        inside = entries.row // size == entries.col // size
        rows, columns = entries.row[inside], entries.col[inside]
        blocks[rows // size, rows % size, columns % size] = entries.data[inside]
        layout = definite_inverse(blocks), np.arange(count), np.arange(count + 1)
        inverse = scipy.sparse.bsr_array(layout, shape=(count * size, count * size)).tocsr()[:n, :n]
        inverse.eliminate_zeros()
        return Sparse(A.backend, upload(A.backend, inverse.astype(A.dtype)))
