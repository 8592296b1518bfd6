"""Choosing among the factors that need no compiler, from one cheap look at the pattern."""

from collections.abc import Callable

import numpy as np

from gpucg.backends.storage import Csr, HostArray
from gpucg.factor.graph import INDEX, hub_degree
from gpucg.factor.lapack.banded import BandPlan, least_band_seconds
from gpucg.factor.lapack.base import LapackPlan
from gpucg.factor.lapack.dense import DensePlan
from gpucg.factor.lapack.superlu import SuperLuPlan
from gpucg.factor.layout import inverse_permutation
from gpucg.factor.size import Size, Timing
from gpucg.forking import cached_property

# The seconds of reverse Cuthill–McKee, and of measuring what it gives.
_PER_SURVEY = 2e-4
_PER_ENTRY = 2e-8
_WORTH_SURVEYING = 3  # A band that takes less than so many surveys is used as it is.

# Minimum degree's factor is estimated from the envelope. These were fitted to meshes, trees and networks.
_SHARE_OF_FLOPS = 0.25
_FLOPS_PER_CUBED_CYCLES = 0.01  # A graph with few independent cycles has little fill, however wide it is.
_ENTRIES_PER_ROOT = 0.5  # Of the flops times the unknowns.


class Survey:
    """Threads may share it."""

    def __init__(self, n: int, pattern: Csr | None, timing: Timing, is_promising: Callable[[], bool]) -> None:
        """A dense matrix has no `pattern`. A sparse one is not looked at unless it `is_promising`."""
        self.n = n
        self.pattern = pattern and (pattern.indptr, pattern.indices)
        self.timing = timing
        self._is_promising = is_promising
        self._dense = DensePlan(n, timing)
        self._dense_seconds = self._dense.seconds(timing)
        self.least_seconds = self._dense_seconds / 2  # Single precision may halve it.
        if pattern:
            self.least_seconds = min(self.least_seconds, least_band_seconds(n, pattern.entries, timing))

    @cached_property
    def plan(self) -> LapackPlan | None:
        if not self.pattern or self._dense_seconds <= 2 * self.least_seconds:
            return self._dense
        if not self._is_promising():
            return None
        indptr, columns = self.pattern
        degrees = indptr[1:] - indptr[:-1]
        rows = np.arange(self.n, dtype=columns.dtype).repeat(degrees)
        as_given = BandPlan(self.n, rows, columns, None, self.timing)
        surveying = _PER_SURVEY + _PER_ENTRY * len(rows)
        if as_given.seconds(self.timing) < self.least_seconds + _WORTH_SURVEYING * surveying:
            return as_given

        order = _by_breadth(indptr, rows, columns, degrees)
        places = inverse_permutation(order)
        rows = places.repeat(degrees)
        columns = places.take(columns)
        heights = _heights_of_envelope(self.n, rows, columns)
        envelope = Size(float(heights @ heights), 0.0, float(heights.sum()), 1)
        components = int(np.count_nonzero(heights == 1))
        plans = [
            self._dense,
            as_given,
            BandPlan(self.n, rows, columns, order, self.timing),
            SuperLuPlan(envelope, degrees, order, self.timing),
            SuperLuPlan(
                _by_minimum_degree(envelope, self.n, len(rows), components), degrees, None, self.timing
            ),
        ]
        return min(plans, key=lambda plan: plan.seconds(self.timing))


def _by_breadth(indptr: HostArray, rows: HostArray, columns: HostArray, degrees: HostArray) -> HostArray:
    """Reverse Cuthill–McKee, with the hubs last. Through them, all nodes would be near each other."""
    import scipy.sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = len(degrees)
    is_hub = degrees > hub_degree(degrees)
    has_hubs = bool(np.count_nonzero(is_hub))
    if has_hubs:
        is_kept = ~(is_hub[rows] | is_hub[columns])
        columns = columns[is_kept]
        indptr = np.append(0, is_kept.cumsum())[indptr].astype(INDEX)
    graph = scipy.sparse.csr_array((np.ones(len(columns), bool), columns, indptr), shape=(n, n))
    order: HostArray = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return order[np.argsort(is_hub[order], kind="stable")] if has_hubs else np.ascontiguousarray(order)


def _heights_of_envelope(n: int, rows: HostArray, columns: HostArray) -> HostArray:
    """For each column, the rows from its own on that start at or before it. They bound L's entries."""
    starts = np.arange(n, dtype=columns.dtype)
    np.minimum.at(starts, rows, columns)
    return np.asarray(np.bincount(starts, minlength=n).cumsum() - np.arange(n, dtype=float))


def _by_minimum_degree(envelope: Size, n: int, entries: int, components: int) -> Size:
    lower_entries = (entries + n) / 2
    cycles = max(lower_entries - 2 * n + components, 0)
    flops = min(_SHARE_OF_FLOPS * envelope.flops, _FLOPS_PER_CUBED_CYCLES * cycles**3)
    filled = min(_ENTRIES_PER_ROOT * (flops * n) ** 0.5, envelope.entries)
    return Size(flops, 0.0, max(filled, lower_entries), 1)
