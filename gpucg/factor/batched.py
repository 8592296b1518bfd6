"""The factorisation against the array API: the reference for the tuned forms, and their fallback.

The fronts at one depth of the tree are independent. They are padded to a few sizes, and those of one size are
factorised as a batch. The result is A = L D Lᴴ, where L has identity blocks on its diagonal, and D⁻¹ = Wᴴ W.
"""

import itertools
import math
from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Block, DType, real_dtype, starts_of
from gpucg.factor.base import Factor, Matrices, rounding_of
from gpucg.factor.batches import Batch, size_class
from gpucg.factor.dense_blocks import adjoint, inverse_factors
from gpucg.factor.gathering import with_gatherers
from gpucg.factor.graph import Graph
from gpucg.factor.layout import layout_of
from gpucg.factor.levelled import Entries, by_rows, levelled_factor
from gpucg.factor.tree import FrontTree
from gpucg.kernels.host_loops import HostLoops
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator

_INDEX_BYTES = 8


class BatchedPlan:
    def __init__(self, graph: Graph, tree: FrontTree, loops: HostLoops) -> None:
        tree, _ = with_gatherers(tree, np.zeros(len(tree.parents), np.int64), loops)
        pivots = size_class(np.maximum(tree.pivots, 1))
        heights = pivots + size_class(tree.heights - tree.pivots)
        keys = np.stack([heights, pivots, -tree.depths])
        sequence = np.lexsort(keys)
        keys = keys[:, sequence]
        self.layout = layout_of(graph, tree, sequence, loops)
        self.padded_heights, self.padded_pivots, _ = keys
        self.offsets = starts_of(self.padded_heights**2)  # Those of the fronts, if all were stored in turn.

        starts = [0, *(np.flatnonzero(np.diff(keys).any(axis=0)) + 1).tolist(), len(sequence)]
        self.levels: list[list[Batch]] = []
        for _, spans in itertools.groupby(itertools.pairwise(starts), lambda span: keys[2, span[0]]):
            self.levels.append(
                [Batch(slice(first, end), int(keys[1, first]), int(keys[0, first])) for first, end in spans]
            )
        self.level_starts = np.array([level[0].fronts.start for level in self.levels] + [len(sequence)])

    def memory(self, dtype: DType, matrices: int) -> int:
        """Sorting an entry, of a level or of the factor, takes about three values and six indices."""
        largest_level = int(np.diff(self.offsets[self.level_starts]).max())
        entries = int(self.layout.pivots @ self.layout.heights)
        return (largest_level + entries) * (3 * matrices * dtype.itemsize + 6 * _INDEX_BYTES)

    def factorise(
        self, A: Operator, matrices: Matrices, dtype: DType, kernels: Kernels
    ) -> tuple[Factor, Array]:
        job = _Factorisation(self, kernels, dtype, rounding_of(A, dtype))
        job.run(matrices)
        xp = kernels.xp
        factor = levelled_factor(A, kernels, self.layout, self.levels, matrices.scales, job.L, job.W)
        return factor, xp.concat(job.pivots).mT


class _Factorisation:
    """Arrays of values have the matrices of a stack along their last axis, except inside a batch."""

    def __init__(self, plan: BatchedPlan, kernels: Kernels, dtype: DType, rounding: float) -> None:
        self.rounding = rounding
        self.plan = plan
        self.kernels = kernels
        self.dtype = dtype
        self.L: list[Entries] = []
        self.W: list[Entries] = []
        self.pivots: list[Array] = []
        layout = plan.layout
        fronts = np.arange(len(layout.pivots))
        put = kernels.backend.asarray
        self.front_of = put(np.repeat(fronts, layout.pivots))
        # The rows of all fronts as one ascending array, so that a search finds a row's place in its front.
        self.keys = put(np.repeat(fronts, layout.heights) * len(layout.order) + layout.rows)
        self.row_starts = put(layout.row_starts)
        self.widths = put(layout.pivots)
        self.padding = put(plan.padded_pivots - layout.pivots)
        self.offsets = put(plan.offsets)
        self.padded_heights = put(plan.padded_heights)

    def run(self, matrices: Matrices) -> None:
        plan = self.plan
        xp = self.kernels.xp
        backend = self.kernels.backend
        level_offsets = plan.offsets[plan.level_starts]
        targets, values = self._entries_of_A(matrices)
        ends = backend.to_numpy(xp.searchsorted(targets, backend.asarray(level_offsets))).tolist()
        passed_up: list[tuple[Array, Array]] = []
        for number, batches in enumerate(plan.levels):
            own = xp.arange(ends[number], ends[number + 1], device=backend.device)
            terms = [(xp.take(targets, own), xp.take(values, own, axis=0)), *passed_up]
            start = int(level_offsets[number])
            level = self._added_up(terms, start, int(level_offsets[number + 1]) - start)
            passed_up = []
            for batch in batches:
                first = int(plan.offsets[batch.fronts.start]) - start
                end = int(plan.offsets[batch.fronts.stop]) - start
                passed_up.append(self._factorise_batch(batch, level[first:end, :]))

    def _entries_of_A(self, matrices: Matrices) -> tuple[Array, Array]:
        """The scaled lower triangle in the new numbering, sorted by where the entries go in the fronts."""
        xp = self.kernels.xp
        backend = self.kernels.backend
        indptr, indices = matrices.pattern(xp)
        entries = xp.arange(indices.shape[0], dtype=indptr.dtype, device=backend.device)
        rows = xp.searchsorted(indptr, entries, side="right") - 1
        places = backend.asarray(self.plan.layout.places.astype(np.int64))
        kept = xp.nonzero(xp.take(places, rows) >= xp.take(places, indices))[0]
        rows = xp.take(rows, kept)
        columns = xp.take(indices, kept)
        values = xp.take(matrices.values, kept, axis=0) * xp.take(matrices.scales, rows, axis=0)
        values = backend.cast(values * xp.take(matrices.scales, columns, axis=0), self.dtype)

        rows = xp.take(places, rows)
        columns = xp.take(places, columns)
        fronts = xp.take(self.front_of, columns)
        targets = self._start_of_row(fronts, self._place_in(fronts, rows)) + self._place_in(fronts, columns)
        order = xp.argsort(targets)
        return xp.take(targets, order), xp.take(values, order, axis=0)

    def _place_in(self, fronts: Array, unknowns: Array) -> Array:
        """The row of each unknown in its padded front."""
        xp = self.kernels.xp
        found = xp.searchsorted(self.keys, fronts * len(self.plan.layout.order) + unknowns)
        places = found - xp.take(self.row_starts, fronts)
        return xp.where(places < xp.take(self.widths, fronts), places, places + xp.take(self.padding, fronts))

    def _start_of_row(self, fronts: Array, places: Array) -> Array:
        xp = self.kernels.xp
        return xp.take(self.offsets, fronts) + places * xp.take(self.padded_heights, fronts)

    def _added_up(self, terms: list[tuple[Array, Array]], start: int, size: int) -> Array:
        """The array API cannot scatter, and atomic sums do not repeat, so this is a sparse product."""
        kernels = self.kernels
        xp = kernels.xp
        targets = xp.concat([targets for targets, _ in terms]) - start
        values = Block(xp.concat([values for _, values in terms]), self.dtype)
        terms.clear()
        sources = xp.arange(values.rows, device=kernels.backend.device)
        ones = xp.ones_like(sources, dtype=kernels.backend.native(real_dtype(self.dtype)))
        sums = kernels.zeros(size, values.columns, self.dtype)
        if values.rows:
            kernels.multiply(by_rows(xp, Entries(targets, sources, ones), (size, values.rows)), values, sums)
        return sums.array

    def _factorise_batch(self, batch: Batch, values: Array) -> tuple[Array, Array]:
        """Keep the batch's part of the factor, and return the targets and values of what it passes up."""
        xp = self.kernels.xp
        put = self.kernels.backend.asarray
        layout = self.plan.layout
        width = batch.pivots
        F = xp.reshape(values.mT, (values.shape[1], -1, batch.height, batch.height))

        own, later = batch.unknowns(layout)
        parents = np.where(later >= 0, layout.parents[batch.fronts, None].astype(np.int64), 0)
        own = put(own)
        later = put(later)
        parents = put(parents)

        identity = xp.eye(width, dtype=F.dtype, device=self.kernels.backend.device)
        lower = xp.tril(F[..., :width, :width], k=-1)
        diagonal = xp.where((own >= 0)[:, :, None], F[..., :width, :width], identity) * identity
        W, pivots = inverse_factors(xp, lower + diagonal + adjoint(xp, lower), self.rounding)
        below = F[..., width:, :width] @ adjoint(xp, W)
        update = F[..., width:, width:] - below @ adjoint(xp, below)

        self.pivots.append(_chosen(xp, pivots, xp.nonzero(xp.reshape(own, (-1,)) >= 0)[0]))
        self.W.append(_lower_entries(xp, W, own, own))
        self.L.append(_lower_entries(xp, below @ W, later, own))
        flat_parents = xp.reshape(parents, (-1,))
        places = self._place_in(flat_parents, xp.reshape(later, (-1,)))
        row_starts = xp.reshape(self._start_of_row(flat_parents, places), later.shape)
        targets = row_starts[:, :, None] + xp.reshape(places, later.shape)[:, None, :]
        kept = _lower_places(xp, later, later)
        return xp.take(xp.reshape(targets, (-1,)), kept), _chosen(xp, update, kept)


def _lower_places(xp: Any, rows: Array, columns: Array) -> Array:
    """Which entries of a flattened batch are in the lower triangle, and not in the padding."""
    is_kept = (columns[:, None, :] >= 0) & (rows[:, :, None] >= columns[:, None, :])
    return xp.nonzero(xp.reshape(is_kept, (-1,)))[0]


def _chosen(xp: Any, batch: Array, places: Array) -> Array:
    flat = xp.reshape(batch, (batch.shape[0], math.prod(batch.shape[1:])))
    return xp.take(flat, places, axis=1).mT


def _lower_entries(xp: Any, batch: Array, rows: Array, columns: Array) -> Entries:
    kept = _lower_places(xp, rows, columns)
    row_places = kept // columns.shape[1]
    column_places = row_places // max(rows.shape[1], 1) * columns.shape[1] + kept % columns.shape[1]
    return Entries(
        xp.take(xp.reshape(rows, (-1,)), row_places),
        xp.take(xp.reshape(columns, (-1,)), column_places),
        _chosen(xp, batch, kept),
    )
