"""Prolongations. Each coarsening offers several, from the best to the sparsest."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.storage import Array, Csr, DType
from gpucg.comm.partition import Partition
from gpucg.kernels.portable.sparse import (
    DEPENDS,
    INFLUENCES,
    SparseKernels,
    compressed,
    pointers,
    row_numbers,
)
from gpucg.operators.local_rows import LocalRows
from gpucg.preconditioners.multigrid import coarsening, formulas, strength
from gpucg.preconditioners.multigrid.hierarchy import Prolongations
from gpucg.preconditioners.multigrid.smoothing import RowFacts

_DAMPING = 1.6
_DEPENDENT = 1e-14  # A squared singular value below this share of the largest is rounding error.
_LEAST_SHARE = 1000  # Rows. With fewer, a rank's messages take longer than its products.


class Grid(NamedTuple):
    """What coarsening needs to know of a level, besides its matrix."""

    keys: Array  # One for each node.
    modes: Array = None  # The near-nullspace, (n, m). None for classical coarsening, which assumes constants.
    node_size: int = 1
    kept: int | None = None  # An aggregate keeps only so many combinations of the modes, if not all.
    threshold: float = strength.AGGREGATION
    scale: Array = None  # The vector that classical coarsening interpolates, if that is not a constant.
    weights: int = 3  # The most in a row of that. A fourth saves about one iteration, and costs more.


_Offers = Iterator[tuple[LocalRows, Grid]]


def coarsening_from(sparse: SparseKernels, finest: Grid) -> Prolongations:
    grids = {0: finest}

    def prolongations(depth: int, A: LocalRows, known: RowFacts) -> Iterator[LocalRows]:
        grid = grids[depth]
        offers = _aggregation
        if grid.modes is None:
            offers = _classical if grid.scale is None else _scaled_classical
        for offer in offers(sparse, A, grid, known):
            P, grids[depth + 1] = _gathered(*offer)  # The last that is asked for is the one that was taken.
            yield P

    return prolongations


def _gathered(P: LocalRows, grid: Grid) -> tuple[LocalRows, Grid]:
    """A small level goes to fewer ranks. The owner of a column of P gets that row of Pᴴ A P."""
    before = P.halo.partition
    backend = P.halo.backend
    size = grid.node_size
    if (after := before.gathered(_LEAST_SHARE)) == before:
        return P, grid
    keys = before.in_groups(size).moved(grid.keys, after.in_groups(size), backend)
    modes = None if grid.modes is None else before.moved(grid.modes, after, backend)
    return P.with_columns(after), grid._replace(keys=keys, modes=modes)


def _classical(sparse: SparseKernels, A: LocalRows, grid: Grid, known: RowFacts) -> _Offers:
    graph = strength.classical(sparse, A, *known[:3])
    is_coarse = coarsening.pmis(sparse, graph, grid.keys)
    nearby = A.halo.of_chosen(is_coarse)
    keys = compressed(sparse.xp, is_coarse[: A.halo.owned], grid.keys)
    coarse_before = pointers(sparse.xp, is_coarse)[:-1]
    coarse = sparse.each(formulas.coarse_number, coarse_before, is_coarse, dtype=A.matrix.indices.dtype)

    def interpolation(kept: int) -> LocalRows:
        direct, sums = sparse.direct_couplings(A.matrix, graph.flags, coarse, nearby.size)
        direct, halo = LocalRows(direct, nearby, A.partition).with_ghost_rows(A.halo)
        given = direct, A.halo.extended(sums), (grid.keys, halo.extended(keys))
        return LocalRows(sparse.interpolation(A.matrix, graph.flags, coarse, *given, kept), halo, A.partition)

    if nearby.partition.total:
        for kept in range(grid.weights, 0, -1):
            yield interpolation(kept), Grid(sparse.each(formulas.hashed, keys))


def _scaled_classical(sparse: SparseKernels, A: LocalRows, grid: Grid, known: RowFacts) -> _Offers:
    """V P, where P interpolates constants for V A V."""
    dtype = A.matrix.data.dtype
    scale = A.halo.extended(grid.scale.astype(dtype))
    unscaled = A.with_matrix(sparse.rescale(A.matrix, scale, scale, dtype))
    diagonal, sums, least = sparse.row_statistics(unscaled.matrix)
    known = known._replace(diagonal=diagonal, sums=sums, least=least)
    for P, coarser in _classical(sparse, unscaled, grid, known):
        yield P.with_matrix(sparse.rescale(P.matrix, scale, sparse.xp.ones(P.halo.size), dtype)), coarser


def _aggregation(sparse: SparseKernels, A: LocalRows, grid: Grid, known: RowFacts) -> _Offers:
    xp = sparse.xp
    size = grid.node_size
    n = len(grid.modes)
    m = grid.kept or grid.modes.shape[1]
    nodes = None  # The unknowns of a node may be on two ranks.
    if size > 1:
        nodes = _membership(
            sparse, A, (xp.arange(n) + A.partition.first) // size, A.partition.in_groups(size)
        )
    graph = strength.between_nodes(sparse, A, known.diagonal, nodes, grid.threshold)
    owners, roots, aggregates = coarsening.aggregates(sparse, graph, grid.keys)
    if not aggregates.total:
        return
    owners = nodes.halo.extended(owners)[nodes.matrix.indices] if nodes else owners
    tentative, modes = _tentative(sparse, A, owners, aggregates, grid.modes, m)
    coarser = grid._replace(keys=sparse.each(formulas.hashed, grid.keys[roots]), modes=modes, node_size=m)
    # One step of weighted Jacobi. With one unknown to a node, weak couplings go to the diagonal.
    on_diagonal = row_numbers(xp, A.matrix) == A.matrix.indices
    filtered = A.matrix
    if size == m == 1:
        filtered = sparse.select(filtered, on_diagonal | (graph.flags & (DEPENDS | INFLUENCES) != 0))
        on_diagonal = row_numbers(xp, filtered) == filtered.indices
        rows = filtered.indices[on_diagonal]
        filtered.data[on_diagonal] += (known.sums - sparse.row_statistics(filtered)[1])[rows]
    smoother = sparse.rescale(filtered, -_DAMPING * known.weights, xp.ones(A.halo.size), filtered.data.dtype)
    smoother.data[on_diagonal] += 1
    reach, halo = tentative.with_ghost_rows(A.halo)
    most = 2 * A.total_entries()
    smoothed = sparse.product(smoother, reach, most)
    del smoother, filtered, on_diagonal, graph, reach
    if A.comm.sum(smoothed.entries if smoothed else np.inf) <= most and smoothed:
        yield LocalRows(smoothed, halo, A.partition), coarser
    yield tentative, coarser


def _membership(sparse: SparseKernels, A: LocalRows, owners: Array, groups: Partition) -> LocalRows:
    """A 1 in the column of each row's group, unless that is −1."""
    inside = owners >= 0
    members = owners[inside].astype(_index_dtype(A, groups))
    matrix = Csr(
        pointers(sparse.xp, inside), members, sparse.xp.ones(len(members)), (len(owners), groups.total)
    )
    return LocalRows.of(matrix, A.partition, groups, sparse.backend)


def _tentative(
    sparse: SparseKernels, A: LocalRows, owners: Array, aggregates: Partition, modes: Array, m: int
) -> tuple[LocalRows, Array]:
    """The QR factors of the modes in each aggregate, made by the rank of its root, and cut to m columns."""
    xp = sparse.xp
    backend = sparse.backend
    n = len(modes)
    membership = _membership(sparse, A, owners, aggregates)
    inside = owners >= 0
    coarse = aggregates.times(m)
    parts = membership.split_adjoint(sparse.adjoint(membership.matrix))
    groups, halo, _ = LocalRows.joined(*parts, aggregates, A.partition, backend)
    Q, R = sparse.orthonormalise(groups, halo.extended(modes))
    if m < modes.shape[1]:
        Q, R = _truncated(xp, Q, R, owners, m)
    if not halo.is_alone:
        Q[:n][(owners < aggregates.first) | (owners >= aggregates.first + aggregates.owned)] = 0
    columns = (owners[inside][:, None] * m + xp.arange(m)).ravel().astype(_index_dtype(A, coarse))
    matrix = Csr(
        pointers(xp, inside * m), columns, halo.summed(Q)[inside].ravel(), (n, coarse.total), ordered=False
    )
    tentative = LocalRows.of(matrix, A.partition, coarse, backend)
    return tentative.with_matrix(sparse.select(tentative.matrix, matrix.data != 0)), R


def _truncated(xp: Any, Q: Array, R: Array, owners: Array, kept: int) -> tuple[Array, Array]:
    """The leading singular vectors in each aggregate, and the modes in terms of them. It needs one rank."""
    m = R.shape[1]
    R = R.reshape(-1, m, m)
    squares, vectors = xp.linalg.eigh(R @ R.conj().swapaxes(1, 2))
    leading = vectors[:, :, m - kept :] * (squares[:, None, m - kept :] > _DEPENDENT * squares[:, None, -1:])
    Q = sum(Q[:, column, None] * leading[owners, column] for column in range(m))
    return Q, (leading.conj().swapaxes(1, 2) @ R).reshape(-1, m)


def _index_dtype(A: LocalRows, columns: Partition) -> DType:
    return np.dtype(A.matrix.indices.dtype if columns.total < 2**31 else np.int64)
