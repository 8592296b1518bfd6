"""The final numbering of the unknowns, and the rows of each front."""

from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray, starts_of
from gpucg.factor.graph import INDEX, Graph
from gpucg.factor.tree import FrontTree
from gpucg.kernels.graphs import fronts
from gpucg.kernels.graphs.fronts import NONE
from gpucg.kernels.host_loops import HostLoops


class FrontLayout(NamedTuple):
    """Fronts and unknowns are numbered in the order of their elimination."""

    order: HostArray  # The row of A for each unknown.
    places: HostArray  # The unknown for each row of A.
    parents: HostArray
    pivots: HostArray
    heights: HostArray
    pivot_starts: HostArray  # The pivots of a front are consecutive unknowns.
    row_starts: HostArray
    rows: HostArray  # The unknowns of each front ascend, so its pivots come first.

    def rows_in(self, fronts: HostArray, unknowns: HostArray) -> HostArray:
        """The row that each unknown has in its front."""
        n = np.int64(len(self.order))
        keys = np.repeat(np.arange(len(self.heights)) * n, self.heights) + self.rows  # They ascend.
        return np.asarray(keys.searchsorted(fronts * n + unknowns) - self.row_starts.take(fronts))


def layout_of(graph: Graph, tree: FrontTree, sequence: HostArray, loops: HostLoops) -> FrontLayout:
    """`sequence` lists the fronts of the tree in any order that has children before their parents."""
    numbers = np.append(inverse_permutation(sequence), INDEX(NONE))  # The last entry maps NONE to itself.
    front_of = numbers[tree.front_of]
    parents = numbers[tree.parents[sequence]]
    pivots = tree.pivots[sequence]
    heights = tree.heights[sequence]

    node_order, _ = sorted_by_key(front_of, len(sequence), loops)
    order, _ = sorted_by_key(inverse_permutation(node_order)[graph.node_of], graph.nodes, loops)

    row_starts = starts_of(heights)
    rows = np.empty(row_starts[-1], INDEX)
    seen = np.full(len(sequence), NONE, INDEX)
    edges = graph.starts, graph.neighbours
    ends = row_starts.copy()
    loops.run(
        fronts.list_rows, graph.nodes, *edges, node_order, graph.weights, front_of, parents, seen, ends, rows
    )
    for gatherer in np.flatnonzero(pivots == 0)[::-1].tolist():  # It has all the rows of its parent.
        own, parent = row_starts[[gatherer, parents[gatherer]]]
        rows[own : own + heights[gatherer]] = rows[parent : parent + heights[gatherer]]
    places = inverse_permutation(order)
    return FrontLayout(order, places, parents, pivots, heights, starts_of(pivots), row_starts, rows)


def sorted_by_key(keys: HostArray, count: int, loops: HostLoops) -> tuple[HostArray, HostArray]:
    """The items in the order of their keys, which are below `count`, and where each key starts."""
    starts = starts_of(np.bincount(keys, minlength=count))
    order = np.empty(len(keys), INDEX)
    loops.run(fronts.sort_by_key, len(keys), keys, starts.copy(), order)
    return order, starts


def inverse_permutation(order: HostArray) -> HostArray:
    places = np.empty(len(order), INDEX)
    places[order] = np.arange(len(order), dtype=INDEX)
    return places
