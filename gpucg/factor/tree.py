"""The tree of fronts that an order gives. It tells the factor's size and flops before any is stored."""

from dataclasses import dataclass

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.factor.graph import INDEX, Graph
from gpucg.forking import cached_property
from gpucg.kernels.graphs import fronts
from gpucg.kernels.graphs.fronts import NONE
from gpucg.kernels.host_loops import HostLoops


@dataclass(frozen=True, eq=False)
class FrontTree:
    """A front is a dense matrix of `heights` rows, of which it eliminates the first `pivots`.

    The rest is its update matrix, which is added to its parent. Children come before their parents.
    """

    front_of: HostArray  # The front that eliminates each node.
    parents: HostArray
    pivots: HostArray
    heights: HostArray
    firsts: HostArray  # The subtree of a front is the range from this one up to itself.
    depths: HostArray

    @classmethod
    def of(
        cls, front_of: HostArray, parents: HostArray, pivots: HostArray, heights: HostArray, loops: HostLoops
    ) -> "FrontTree":
        firsts = np.arange(len(parents), dtype=INDEX)
        depths = np.empty(len(parents), INDEX)
        loops.run(fronts.describe_tree, len(parents), parents, firsts, depths)
        return cls(front_of, parents, pivots, heights, firsts, depths)

    @cached_property
    def flops(self) -> HostArray:
        passed_up = (self.heights - self.pivots).astype(float)
        return np.asarray((self.heights.astype(float) ** 3 - passed_up**3) / 3)

    @cached_property
    def entries(self) -> int:
        """How many numbers the factor stores."""
        return int(self.pivots @ self.heights)

    @cached_property
    def work(self) -> HostArray:
        """What each front costs the CPU, counted in flops of BLAS."""
        updates = (self.heights - self.pivots) ** 2 / 2
        entries = self.pivots * self.heights
        return np.asarray(
            self.flops + fronts.FRONT_COST + fronts.ENTRY_COST * entries + fronts.UPDATE_COST * updates
        )


def tree_of(graph: Graph, order: HostArray, loops: HostLoops) -> FrontTree:
    n = graph.nodes
    edges = graph.starts, graph.neighbours
    everyone = np.arange(n, dtype=INDEX)
    places = np.empty(n, INDEX)
    places[order] = everyone
    parents = np.empty(n, INDEX)
    loops.run(fronts.find_tree, n, *edges, order, places, parents, np.empty(n, INDEX))

    # A postorder has the same factor, and makes each subtree a range.
    numbers, sizes = _postorder(parents, np.full(n, NONE, INDEX), loops)
    old_places = np.empty(n, np.intp)
    old_places[numbers[:n]] = everyone
    order = order[old_places]
    places = numbers[places]
    parents = numbers[parents[old_places]]
    firsts = everyone - sizes[old_places] + 1

    pivots = graph.weights[order]
    heights = np.zeros(n, np.int64)
    latest = np.full(n, NONE, INDEX)
    loops.run(
        fronts.count_rows, n, *edges, order, places, parents, firsts, pivots, latest, everyone.copy(), heights
    )
    tops = np.empty(n, INDEX)
    loops.run(fronts.merge_fronts, n, parents, pivots, heights, np.zeros(n), tops)

    kept = np.flatnonzero(tops == everyone)
    numbers[kept] = everyone[: len(kept)]
    numbers[:n] = numbers[tops]

    # The updates of a front's other children must not wait while its largest subtree is factorised.
    merged_parents = numbers[parents[kept]]
    largest = np.full(len(kept), NONE, INDEX)
    loops.run(fronts.find_largest_children, len(kept), merged_parents, np.ones(len(kept), INDEX), largest)
    renumbered, _ = _postorder(merged_parents, largest, loops)
    numbers = renumbered[numbers]
    kept[renumbered[:-1]] = kept.copy()
    return FrontTree.of(
        numbers[places], numbers[parents[kept]], pivots[kept].astype(np.int64), heights[kept], loops
    )


def one_front(graph: Graph, loops: HostLoops) -> FrontTree:
    size = np.array([len(graph.node_of)], np.int64)
    return FrontTree.of(np.zeros(graph.nodes, INDEX), np.array([NONE], INDEX), size, size, loops)


def _postorder(parents: HostArray, leaders: HostArray, loops: HostLoops) -> tuple[HostArray, HostArray]:
    """The new numbers, with a last entry that maps NONE to itself, and the sizes of the subtrees."""
    n = len(parents)
    sizes = np.ones(n, INDEX)
    numbers = np.full(n + 1, NONE, INDEX)
    loops.run(fronts.number_by_postorder, n, parents, sizes, leaders, np.empty(n, INDEX), numbers)
    return numbers, sizes
