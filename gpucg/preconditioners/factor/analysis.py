"""All that the factor needs to know of a pattern. Each part is worked out when it is first wanted."""

import functools

import numpy as np

from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Csr, HostArray
from gpucg.kernels.host_loops import HostLoops
from gpucg.preconditioners.factor.base import Plan
from gpucg.preconditioners.factor.batched import BatchedPlan
from gpucg.preconditioners.factor.graph import INDEX, Graph, complete_graph, graph_of
from gpucg.preconditioners.factor.ordering import minimum_degree, nested_dissection
from gpucg.preconditioners.factor.size import Size, Timing, guess_flops
from gpucg.preconditioners.factor.tree import FrontTree, tree_of

ORDERINGS = {"minimum-degree": minimum_degree, "nested-dissection": nested_dissection}

# The seconds that one compiled ordering and its tree take, on an AMD EPYC.
_PER_ANALYSIS = 3e-4
_PER_NODE = 3e-7
_PER_EDGE = 1.5e-8
_INTERPRETED = 100  # Python is so many times slower.
_SECOND_ORDERING = 3  # It is tried if the factorisation would take so many times as long as it does.


class Analysis:
    def __init__(self, n: int, pattern: Csr | None, ordering: str, loops: HostLoops, timing: Timing) -> None:
        """A dense matrix has no `pattern`."""
        self.n = n
        self.pattern = pattern and (pattern.indptr, pattern.indices)
        self.entries = pattern.entries if pattern else n * n
        self.ordering = ordering
        self.loops = loops
        self.timing = timing

    @property
    def seconds(self) -> float:
        """A forecast for the analysis itself."""
        return self._ordering_seconds(self.n, self.entries) if self.pattern else _PER_ANALYSIS

    @functools.cached_property
    def guessed_size(self) -> Size:
        return Size.guessed(
            self.n, guess_flops(*self._on_host, self.loops) if self.pattern else self.n**3 / 3
        )

    @functools.cached_property
    def size(self) -> Size:
        return Size.of(self.best[1])

    @functools.cached_property
    def best(self) -> tuple[str, FrontTree]:
        """The name of the ordering, and its tree. Minimum degree suits small factors, dissection large ones."""
        graph = self._graph
        if not self.pattern:
            return "dense", tree_of(graph, np.arange(graph.nodes, dtype=INDEX), self.loops)
        ordering_seconds = self._ordering_seconds(graph.nodes, len(graph.neighbours))
        names = [self.ordering]
        if self.ordering == "auto":
            names = list(ORDERINGS)
            if self._numeric_seconds(self.guessed_size) > ordering_seconds:
                names.reverse()
        found = []
        for name in names:
            tree = tree_of(graph, ORDERINGS[name](graph, self.loops), self.loops)
            seconds = self._numeric_seconds(Size.of(tree))
            found.append((seconds, name, tree))
            if seconds < _SECOND_ORDERING * ordering_seconds:
                break
        return min(found)[1:]

    @functools.cached_property
    def plan(self) -> Plan:
        if self.timing.is_tuned:
            from gpucg.preconditioners.factor.tuned import TunedPlan

            return TunedPlan(self._graph, self.best[1], self.loops)
        return BatchedPlan(self._graph, self.best[1], self.loops)

    @functools.cached_property
    def _on_host(self) -> tuple[HostArray, HostArray]:
        assert self.pattern
        indptr, indices = self.pattern
        return _to_host(indptr), _to_host(indices)

    @functools.cached_property
    def _graph(self) -> Graph:
        return graph_of(*self._on_host, self.loops) if self.pattern else complete_graph(self.n)

    def _ordering_seconds(self, nodes: int, edges: int) -> float:
        slowdown = 1 if self.loops.is_compiled else _INTERPRETED
        return _PER_ANALYSIS + slowdown * (_PER_NODE * nodes + _PER_EDGE * edges)

    def _numeric_seconds(self, size: Size) -> float:
        return self.timing.of_factorising(size) + self.timing.of_substituting(size)


def _to_host(array: Array) -> HostArray:
    return np.asarray((backend_of(array) or HOST).to_numpy(array))
