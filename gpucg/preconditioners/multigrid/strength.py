"""Which couplings are strong: those along which smooth errors vary slowly."""

from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Csr
from gpucg.kernels.portable.sparse import SparseKernels, pointers

_CLASSICAL, _AGGREGATION = 0.25, 0.25  # Shares of a row's strongest coupling.
_DOMINANT = 0.9  # A row that sums to this share of its diagonal is solved by smoothing alone.


class Graph(NamedTuple):
    matrix: Csr
    flags: Array
    influence: Array  # How many rows depend on each.


def classical(sparse: SparseKernels, A: Csr, diagonal: Array, sums: Array, least: Array) -> Graph:
    """Ruge and Stüben's: −aᵢⱼ ≥ θ max(−aᵢₖ)."""
    coupled = (least < 0) & ((sums < _DOMINANT * diagonal) | (least < -0.1 * diagonal))
    return Graph(A, *sparse.strength(A, sparse.xp.where(coupled, _CLASSICAL * least, -np.inf)))


def between_nodes(sparse: SparseKernels, A: Csr, diagonal: Array, size: int) -> Graph:
    """By the norms of the diagonally scaled blocks, with `size` consecutive unknowns to a node."""
    xp, n = sparse.xp, A.shape[0]
    scale = xp.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values = sparse.rescale(A, scale, scale, A.data.dtype).data
    squares = A.with_values(-(values * values.conj()).real.astype(FLOAT64))
    if size > 1:  # The rows of a node are one row, and a product adds up its columns.
        rows = Csr(A.indptr[::size].copy(), A.indices, squares.data, (n // size, n), ordered=False)
        nodes = Csr(
            pointers(xp, xp.ones(n, np.int64)),
            xp.arange(n, dtype=A.indices.dtype) // size,
            xp.ones(n),
            (n, n // size),
        )
        squares = sparse.product(rows, nodes) or squares
    least = sparse.row_statistics(squares)[2]
    return Graph(
        squares, *sparse.strength(squares, xp.where(least < -1e-6, _AGGREGATION**2 * least, -np.inf))
    )
