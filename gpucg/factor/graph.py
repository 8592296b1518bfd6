"""The graph of a matrix, with one node for all the unknowns whose rows have the same pattern."""

from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.kernels.graphs import compression
from gpucg.kernels.host_loops import HostLoops

INDEX = np.int32
_LEAST_HUB_DEGREE = 16
_HUB_FACTOR = 10
_FLOPS_PER_READ = 50  # Reading an entry of a list takes as long.
_MULTIPLIERS = 0x7F4A7C15, 0x6659FD93


class Graph(NamedTuple):
    starts: HostArray
    neighbours: HostArray
    weights: HostArray  # The unknowns of each node.
    node_of: HostArray  # The node of each unknown.

    @property
    def nodes(self) -> int:
        return len(self.weights)

    def hubs(self) -> HostArray:
        degrees = self.starts[1:] - self.starts[:-1]
        return np.asarray(degrees > hub_degree(degrees))


def hub_degree(degrees: HostArray) -> int:
    """A node with more neighbours is a hub. It would slow an ordering down, so it goes last.

    Minimum degree reads a node's list about once for each neighbour, whereas h hubs may form a dense block.
    So of the nodes far above the mean, as many count as make the two costs least.
    """
    nodes = len(degrees)
    surely = max(_LEAST_HUB_DEGREE, int(_HUB_FACTOR * nodes**0.5))
    is_large = degrees > max(_LEAST_HUB_DEGREE, _HUB_FACTOR * degrees.sum() / max(nodes, 1))
    large = np.sort(degrees[is_large])[::-1].astype(float)
    if not len(large):
        return surely
    savings = _FLOPS_PER_READ * np.cumsum(large**2) - np.arange(1, len(large) + 1) ** 3 / 3
    return min(surely, int(large[savings.argmax()]) - 1)


def graph_of(indptr: HostArray, indices: HostArray, loops: HostLoops) -> Graph:
    """The pattern must have no duplicates. If it is not symmetric, the missing mirror images are added."""
    n = len(indptr) - 1
    starts = np.ascontiguousarray(indptr, INDEX)
    neighbours = np.ascontiguousarray(indices, INDEX)
    keys = _random_keys(n)
    sums = np.empty(n, np.int64)
    squares = np.empty(n, np.int64)
    loops.run(compression.hash_rows, n, starts, neighbours, keys.astype(INDEX), sums, squares)
    # Over the entries of a symmetric pattern, the terms kᵢ kⱼ² − kᵢ² kⱼ cancel.
    if (int(keys @ squares) - int(keys**2 @ sums)) & compression.SUM_MASK:
        return graph_of(*_symmetrised(starts, neighbours), loops)

    node_of = np.full(n, -1, INDEX)
    leaders = np.empty(n, INDEX)
    loops.run(compression.group_rows, n, starts, neighbours, squares, node_of, leaders)
    weights = np.bincount(node_of).astype(INDEX)
    nodes = len(weights)
    if nodes == n:
        return Graph(starts, neighbours, weights, node_of)
    node_starts = np.zeros(nodes + 1, INDEX)
    node_neighbours = np.empty(len(neighbours) + 1, INDEX)
    loops.run(
        compression.connect_nodes, nodes, starts, neighbours, node_of, leaders, node_starts, node_neighbours
    )
    return Graph(node_starts, node_neighbours[: node_starts[-1]], weights, node_of)


def complete_graph(n: int) -> Graph:
    """That of a dense matrix."""
    node_of = np.arange(n, dtype=INDEX) // compression.MOST_UNKNOWNS
    weights = np.bincount(node_of).astype(INDEX)
    nodes = np.arange(len(weights), dtype=INDEX)
    starts = np.arange(len(nodes) + 1, dtype=INDEX) * len(nodes)
    return Graph(starts, np.tile(nodes, len(nodes)), weights, node_of)


def _random_keys(n: int) -> HostArray:
    """No two are equal, because multiplying by an odd number and folding can both be undone."""
    keys = np.arange(1, n + 1, dtype=np.int64)
    for multiplier in _MULTIPLIERS:
        keys = (keys * multiplier) & ((1 << compression.KEY_BITS) - 1)
        keys ^= keys >> (compression.KEY_BITS // 2)
    return keys


def _symmetrised(starts: HostArray, neighbours: HostArray) -> tuple[HostArray, HostArray]:
    import scipy.sparse

    n = len(starts) - 1
    pattern = scipy.sparse.csr_array((np.ones(len(neighbours), bool), neighbours, starts), (n, n), copy=True)
    both = pattern + pattern.T
    return both.indptr, both.indices
