"""All that the multifrontal factor needs to know of a pattern. Each part is worked out on first need."""

import functools
import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Csr, DType, HostArray
from gpucg.display import counted
from gpucg.factor.base import Factor, Matrices, Plan
from gpucg.factor.batched import BatchedPlan
from gpucg.factor.graph import INDEX, Graph, complete_graph, graph_of
from gpucg.factor.ordering import MinimumDegree, nested_dissection
from gpucg.factor.size import Size, Timing, guess_flops
from gpucg.factor.tree import FrontTree, one_front, tree_of
from gpucg.forking import COMPILING, cached_property
from gpucg.kernels.costs import COMPILING_PRICE
from gpucg.kernels.host_loops import HostLoops
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.select import compiled_for, kernels_for
from gpucg.operators.base import Operator

MINIMUM_DEGREE = "minimum-degree"
DISSECTION = "nested-dissection"

# The seconds that one compiled ordering and its tree take, on an AMD EPYC.
_PER_ANALYSIS = 7e-4
_PER_NODE = 3e-7
_PER_EDGE = 1.5e-8
_CAREFUL_ORDERING = 2  # It takes so many times as long
_FLOPS_OF_CAREFUL_ORDERING = 2e10  # for a factor with more flops, which has several dear separators.
_INTERPRETED = 100  # Python is so many times slower.
# These compare the seconds of the factorisation with those of an ordering.
_DISSECTION_FIRST = 1
_SECOND_ORDERING = 4
# These bound the flops of a mesh's factor. They were measured on meshes in two and three dimensions.
_LEAST_FLOPS_OF_MESH = 2000  # For each unknown. A graph with fewer is thin, or nearly a tree.
_MOST_GUESSED = 10  # Times the unknowns times the entries of A, of which the true flops stay below 1.
_MOST_UNDERESTIMATE = 5
_SHARED_DISSECTION = 30_000  # With so many nodes, threads dissect a mesh as fast as minimum degree orders it.


class Ordered(NamedTuple):
    seconds: float  # Of factorising and substituting.
    name: str
    tree: FrontTree
    size: Size


class Analysis:
    """Threads may share it. What it returns depends on the arguments alone, never on earlier calls."""

    def __init__(self, n: int, pattern: Csr | None, ordering: str, kernels: Kernels, timing: Timing) -> None:
        """A dense matrix has no `pattern`. The `timing` is that on the `kernels` of the solve."""
        self.n = n
        self.pattern = pattern and (pattern.indptr, pattern.indices)
        self.entries = pattern.entries if pattern else n * n
        self.ordering = ordering if pattern else "natural"
        self.rent = (_INTERPRETED - 1) * _compiled_seconds(n, self.entries) if pattern else 0.0
        if kernels.may_compile:
            least = Size.guessed(n, 0.0)
            self.rent += timing.of_all(least) - timing._replace(is_tuned=True).of_all(least)
        is_on_host = kernels.may_compile or kernels.runs_host_loops
        self._host_kernels = kernels if is_on_host else kernels_for(HOST)
        self.is_compiled = self._host_kernels.runs_host_loops or (
            self._host_kernels.may_compile and self.rent >= COMPILING_PRICE
        )
        self.timing = timing._replace(is_tuned=is_on_host and self.is_compiled)
        self._lock = threading.Lock()
        self._ordered: dict[str, Ordered] = {}
        self._plans: dict[bool, Plan] = {}
        self._paused: MinimumDegree | None = None

    @property
    def loops(self) -> HostLoops:
        """They are interpreted after all if compiling has failed."""
        return HostLoops(compiled_for(self._host_kernels, self.rent))

    @property
    def name(self) -> str:
        return f"{self.best.name} ordering, {counted(len(self.best.tree.pivots), 'front')}"

    @property
    def size(self) -> Size:
        return self.best.size

    @property
    def saving_in_single(self) -> float:
        return self.timing.saving_in_single(self.size)

    def memory(self, dtype: DType) -> int:
        return self.plan.memory(dtype, self.timing.matrices)

    def factorise(
        self, A: Operator, matrices: Matrices, dtype: DType, kernels: Kernels
    ) -> tuple[Factor, Array]:
        return self.plan.factorise(A, matrices, dtype, kernels)

    @property
    def seconds(self) -> float:
        """A forecast for the analysis itself."""
        return self._ordering_seconds(self.n, self.entries) if self.pattern else _PER_ANALYSIS

    @property
    def needs_care(self) -> bool:
        """Whether a factor of the guessed size has dear separators."""
        return bool(self.pattern) and self.guessed_size.flops >= _FLOPS_OF_CAREFUL_ORDERING

    @property
    def guessed_seconds(self) -> float:
        """The `seconds`, with that care."""
        return self.seconds * (_CAREFUL_ORDERING if self.needs_care else 1)

    @cached_property
    def guessed_size(self) -> Size:
        return Size.guessed(
            self.n, guess_flops(*self._on_host, self.loops) if self.pattern else self.n**3 / 3
        )

    @property
    def is_wider_than_mesh(self) -> bool:
        """Whether a ball grows faster in A's graph than it could in three dimensions."""
        return self.guessed_size.flops > _MOST_GUESSED * self.n * self.entries

    def best_within(self, seconds: float) -> Ordered:
        """The best of the orderings that finish. One may give up once its factor is sure to take longer."""
        ordering_seconds = self._ordering_seconds(self._graph.nodes, len(self._graph.neighbours))
        names = [self.ordering]
        if self.ordering == "auto":
            names = [MINIMUM_DEGREE, DISSECTION]
            if self._suits_dissection(ordering_seconds):
                names.reverse()
        best = None
        for name in names:
            with self._lock:
                ordered = self._ordered_by(name, seconds)
            if ordered and not (best and best.seconds <= ordered.seconds):
                best = ordered
                seconds = min(seconds, ordered.seconds)
            if best and (seconds < _SECOND_ORDERING * ordering_seconds or self._is_dissected_mesh(best)):
                break
        return best or self.best

    def _suits_dissection(self, ordering_seconds: float) -> bool:
        """It is the better on a mesh. On a small one it is also the slower, and must repay that."""
        if self.is_wider_than_mesh:
            return False
        flops = self.guessed_size.flops
        is_shared = self.loops.threads > 1 and self._graph.nodes >= _SHARED_DISSECTION
        is_large = self.timing.of_all(self.guessed_size) > _DISSECTION_FIRST * ordering_seconds
        return is_large or (is_shared and flops > _LEAST_FLOPS_OF_MESH * self.n)

    def _is_dissected_mesh(self, ordered: Ordered) -> bool:
        """Minimum degree would then lose."""
        most = min(_MOST_UNDERESTIMATE * self.guessed_size.flops, self.n * self.entries)
        return ordered.name == DISSECTION and ordered.size.flops < most

    @cached_property
    def best(self) -> Ordered:
        return self.best_within(math.inf)

    @property
    def plan(self) -> Plan:
        loops = self.loops
        is_tuned = self.timing.is_tuned and loops.is_compiled
        if is_tuned not in self._plans:
            self._plans[is_tuned] = self._plan_class(is_tuned)(self._graph, self.best.tree, loops)
        return self._plans[is_tuned]

    def _plan_class(self, is_tuned: bool) -> Callable[[Graph, FrontTree, HostLoops], Plan]:
        if self.timing.is_fused:
            from gpucg.factor.fused import FusedPlan

            return functools.partial(FusedPlan, is_complex=self.timing.is_complex)
        return _tuned_plan_class() if is_tuned else BatchedPlan

    @cached_property
    def _on_host(self) -> tuple[HostArray, HostArray]:
        assert self.pattern
        indptr, indices = self.pattern
        return _to_host(indptr), _to_host(indices)

    @cached_property
    def _graph(self) -> Graph:
        return graph_of(*self._on_host, self.loops) if self.pattern else complete_graph(self.n)

    def _ordering_seconds(self, nodes: int, edges: int) -> float:
        return _PER_ANALYSIS + (1 if self.is_compiled else _INTERPRETED) * _compiled_seconds(nodes, edges)

    def _ordered_by(self, name: str, seconds: float) -> Ordered | None:
        """It may give up once the flops alone would take more `seconds`."""
        if name not in self._ordered:
            order = self._order(name, seconds / self.timing.per_flop)
            if order is None:
                return None
            # A chain of fronts lets the CPU see Ctrl-C. On a GPU it would only take memory.
            is_whole = self.timing.is_fused and not self.pattern
            tree = one_front(self._graph, self.loops) if is_whole else tree_of(self._graph, order, self.loops)
            size = Size.of(tree)
            self._ordered[name] = Ordered(self.timing.of_all(size), name, tree, size)
        return self._ordered[name]

    def _order(self, name: str, most_flops: float) -> HostArray | None:
        if name == DISSECTION:
            return nested_dissection(self._graph, self.loops)
        if name == MINIMUM_DEGREE:
            ordering = self._paused or MinimumDegree(self._graph, self.loops)
            order = ordering.finish(most_flops)
            self._paused = ordering if order is None else None
            return order
        return np.arange(self._graph.nodes, dtype=INDEX)


def _compiled_seconds(nodes: int, edges: int) -> float:
    return _PER_NODE * nodes + _PER_EDGE * edges


@functools.cache
def _tuned_plan_class() -> Callable[[Graph, FrontTree, HostLoops], Plan]:
    with COMPILING:
        from gpucg.factor.tuned import TunedPlan

    return TunedPlan


def _to_host(array: Array) -> HostArray:
    return np.asarray((backend_of(array) or HOST).to_numpy(array))
