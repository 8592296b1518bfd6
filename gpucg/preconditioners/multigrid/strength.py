"""Which couplings are strong: those along which smooth errors vary slowly."""

from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import FLOAT64, Array
from gpucg.kernels.portable.sparse import SparseKernels
from gpucg.operators.local_rows import LocalRows
from gpucg.preconditioners.multigrid import formulas
from gpucg.preconditioners.multigrid.galerkin import triple_product

# A strong coupling has this share of its row's strongest.
_CLASSICAL = 0.25
AGGREGATION = 0.25
WITHOUT_NODES = 0.05  # It is low so that a node's unknowns, which are not known, still end up together.


class StrongCouplings(NamedTuple):
    rows: LocalRows
    flags: Array
    influence: Array  # How many rows depend on each.


def classical(
    sparse: SparseKernels, A: LocalRows, diagonal: Array, sums: Array, least: Array
) -> StrongCouplings:
    """The strong couplings of Ruge and Stüben (1987): −aᵢⱼ ≥ θ max(−aᵢₖ)."""
    return _graph(sparse, A, sparse.each(formulas.strength_bound, diagonal, sums, least, _CLASSICAL))


def between_nodes(
    sparse: SparseKernels, A: LocalRows, diagonal: Array, nodes: LocalRows | None, threshold: float
) -> StrongCouplings:
    """By the norms of the diagonally scaled blocks. `nodes` marks each unknown's, if a node has several."""
    xp = sparse.xp
    scale = A.halo.extended(xp.where(diagonal > 0, diagonal, np.inf) ** -0.5)
    values = sparse.rescale(A.matrix, scale, scale, A.matrix.data.dtype).data
    squares = A.with_matrix(A.matrix.with_values(-(values * values.conj()).real.astype(FLOAT64, copy=False)))
    del values
    if nodes:
        squares = triple_product(sparse, sparse.adjoint(nodes.matrix), squares, nodes) or squares
    least = sparse.row_statistics(squares.matrix)[2]
    return _graph(sparse, squares, xp.where(least < -1e-6, threshold**2 * least, -np.inf))


def _graph(sparse: SparseKernels, A: LocalRows, bounds: Array) -> StrongCouplings:
    return StrongCouplings(A, *sparse.strength(A.matrix, A.halo.extended(bounds)))
