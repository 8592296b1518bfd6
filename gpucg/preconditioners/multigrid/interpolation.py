"""Prolongations. Each coarsening offers several, from the best to the sparsest."""

from collections.abc import Iterator
from typing import NamedTuple

from gpucg.backends.storage import Array, Csr
from gpucg.kernels.portable.sparse import DEPENDS, INFLUENCES, SparseKernels, pointers, row_numbers
from gpucg.preconditioners.multigrid import coarsening, strength
from gpucg.preconditioners.multigrid.hierarchy import Prolongations
from gpucg.preconditioners.multigrid.smoothing import RowFacts

_DAMPING = 1.6


class Grid(NamedTuple):
    """What coarsening needs to know of a level, besides its matrix."""

    keys: Array  # One for each node.
    modes: Array = None  # The near-nullspace, (n, m). None for classical coarsening, which assumes constants.

    @property
    def node_size(self) -> int:
        return 1 if self.modes is None else len(self.modes) // len(self.keys)


def coarsening_from(sparse: SparseKernels, finest: Grid) -> Prolongations:
    grids = {0: finest}

    def prolongations(depth: int, A: Csr, known: RowFacts) -> Iterator[Csr]:
        grid = grids[depth]
        offers = (_classical if grid.modes is None else _aggregation)(sparse, A, grid, known)
        for P, grids[depth + 1] in offers:  # The last that is asked for is the one that was taken.
            yield P

    return prolongations


def _classical(sparse: SparseKernels, A: Csr, grid: Grid, known: RowFacts) -> Iterator[tuple[Csr, Grid]]:
    xp, graph = sparse.xp, strength.classical(sparse, A, *known[:3])
    is_coarse = coarsening.pmis(sparse, graph, grid.keys)
    coarser = Grid(coarsening.hashed(grid.keys[is_coarse]))
    if len(coarser.keys):
        numbers = xp.cumsum(is_coarse, dtype=A.indices.dtype) * is_coarse - 1
        for kept in (3, 2, 1):  # A fourth weight saves about one iteration, and costs more.
            yield sparse.interpolation(A, graph.flags, numbers, grid.keys, kept), coarser


def _aggregation(sparse: SparseKernels, A: Csr, grid: Grid, known: RowFacts) -> Iterator[tuple[Csr, Grid]]:
    xp, size, (n, m) = sparse.xp, grid.node_size, grid.modes.shape
    graph = strength.between_nodes(sparse, A, known.diagonal, size)
    owners, roots = coarsening.aggregates(sparse, graph, grid.keys)
    if not len(roots):
        return
    owners = xp.repeat(owners, size).astype(A.indices.dtype)
    inside = owners >= 0
    membership = Csr(pointers(xp, inside), owners[inside], xp.ones(int(inside.sum())), (n, len(roots)))
    Q, modes = sparse.orthonormalise(sparse.adjoint(membership), grid.modes)
    columns = (membership.indices[:, None] * m + xp.arange(m, dtype=owners.dtype)).ravel()
    tentative = Csr(pointers(xp, inside * m), columns, Q[inside].ravel(), (n, len(roots) * m), ordered=False)
    tentative, coarser = (
        sparse.select(tentative, tentative.data != 0),
        Grid(coarsening.hashed(grid.keys[roots]), modes),
    )
    # One step of weighted Jacobi. With one unknown to a node, weak couplings go to the diagonal.
    on_diagonal, filtered = row_numbers(xp, A) == A.indices, A
    if size == m == 1:
        filtered = sparse.select(A, on_diagonal | (graph.flags & (DEPENDS | INFLUENCES) != 0))
        on_diagonal = row_numbers(xp, filtered) == filtered.indices
        rows = filtered.indices[on_diagonal]
        filtered.data[on_diagonal] += (known.sums - sparse.row_statistics(filtered)[1])[rows]
    smoother = sparse.rescale(filtered, -_DAMPING * known.weights, xp.ones(n), A.data.dtype)
    smoother.data[on_diagonal] += 1
    if smoothed := sparse.product(smoother, tentative, 2 * A.entries):
        del smoother, filtered, on_diagonal, graph
        yield smoothed, coarser
    yield tentative, coarser
