"""The two orders of elimination. Each returns the nodes of a graph, with its hubs last."""

import functools
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.factor.graph import INDEX, Graph
from gpucg.kernels.graphs import dissection, separators
from gpucg.kernels.graphs.buckets import NONE
from gpucg.kernels.graphs.minimum_degree import Counter, Flops, order_by_minimum_degree
from gpucg.kernels.host_loops import HostLoops

_SHARED_FROM = 4000  # A part with more nodes is worth a thread's while.
_MOST_JOB_NODES = 200_000  # Ctrl-C waits for the part that is being dissected.
_DEAR_SEPARATOR = 900  # Unknowns. The flops of a larger one repay a longer search for it.
_ALL_TASKS = 1 << 62


class _State(NamedTuple):
    """The first arguments of `order_by_minimum_degree`, whose `Quotient` and `Buckets` explain them."""

    n: int
    room: int
    starts: HostArray
    lengths: HostArray
    elements: HostArray
    lists: HostArray
    members: HostArray
    weights: HostArray
    degrees: HostArray
    outside: HostArray
    follower: HostArray
    heads: HostArray
    after: HostArray
    before: HostArray
    alike: HostArray
    pivots: HostArray


class MinimumDegree:
    """It can take long where the factor would be huge, so it pauses once that is certain."""

    def __init__(self, graph: Graph, loops: HostLoops) -> None:
        n = graph.nodes
        is_hub = graph.hubs()
        hubs = np.flatnonzero(is_hub)
        self.loops = loops
        self.order = np.empty(n, INDEX)
        self.order[n - len(hubs) :] = hubs
        self.counters = np.zeros(len(Counter), np.int64)
        self.flops = np.zeros(len(Flops))
        # The elements that are still in use never hold more than the graph did. The rest spares compactions.
        room = min(2 * len(graph.neighbours) + n, np.iinfo(INDEX).max)
        self.state = _State(
            n=n,
            room=room,
            starts=graph.starts[:-1].copy(),
            lengths=graph.starts[1:] - graph.starts[:-1],
            elements=np.zeros(n, INDEX),
            lists=graph.neighbours.copy(),
            members=np.empty(room, INDEX),
            weights=graph.weights * ~is_hub,
            degrees=np.empty(n, INDEX),
            outside=np.ones(n, np.int64),
            follower=np.arange(n, dtype=INDEX),
            heads=np.full(len(graph.node_of) + 1, NONE, INDEX),
            after=np.empty(n, INDEX),
            before=np.empty(n, INDEX),
            alike=np.full(n, NONE, INDEX),
            pivots=np.empty(n, INDEX),
        )

    def finish(self, most_flops: float) -> HostArray | None:
        """The order, or None if its factor has more flops than this. A later call goes on from there."""
        self.flops[Flops.MOST] = most_flops
        while self.flops[Flops.CERTAIN] <= most_flops:
            self.loops.run(order_by_minimum_degree, *self.state, self.order, self.counters, self.flops)
            if not self.counters[Counter.LEFT]:
                return self.order
        return None


def nested_dissection(graph: Graph, loops: HostLoops) -> HostArray:
    n = graph.nodes
    is_hub = graph.hubs()
    order = np.argsort(is_hub, kind="stable").astype(INDEX)
    spare, moves, *links = np.empty((5, n), INDEX)
    sides = np.where(is_hub, separators.OUTSIDE, separators.BELOW).astype(np.int8)
    distances = np.zeros(dissection.DISTANCES * n, INDEX)
    shared = graph.starts, graph.neighbours, order, spare, moves, sides, distances, *links
    most_neighbours = int(np.diff(graph.starts).max(initial=0))
    dear = _DEAR_SEPARATOR * n // max(len(graph.node_of), 1)
    new_parts: list[HostArray] = []

    def dissect(parts: HostArray, most_tasks: int) -> None:
        """Whatever is left of these parts goes to `new_parts`."""
        nodes = int((parts[:, 1] - parts[:, 0]).sum())
        longest = int(np.maximum(parts[:, 1] - parts[:, 0], parts[:, 2]).max())
        tasks = np.empty((len(parts) + nodes // dissection.LEAF, dissection.TASK_WORDS), INDEX)
        tasks[: len(parts)] = parts
        pending = np.array([len(parts)])
        sizes = np.empty(2 * longest * dissection.FAMILIES, INDEX)
        heads = np.full(most_neighbours + 1, NONE, INDEX)
        counts = np.empty(separators.OUTSIDE, np.int64)
        families = np.empty(dissection.FAMILIES), np.empty(dissection.FAMILIES, np.int64)
        own = heads, sizes, counts, *families, tasks.ravel(), pending
        loops.run(dissection.dissect, dear, *shared, *own, most_tasks)
        new_parts.append(tasks[: pending[0]].copy())

    # Large parts are split once in each round, until there are enough for the threads to finish.
    ordinary = n - int(np.count_nonzero(is_hub))
    job_nodes = min(max(ordinary // (3 * loops.threads), _SHARED_FROM), _MOST_JOB_NODES)
    parts = np.array([[0, ordinary, dissection.NEVER_MEASURED]] if ordinary else [], INDEX)
    while len(parts):
        parts = parts[np.argsort(parts[:, 0] - parts[:, 1])]
        sizes = parts[:, 1] - parts[:, 0]
        jobs = []
        shares = np.minimum(sizes, job_nodes // 2)
        job_of = (np.cumsum(shares) - shares) // (job_nodes // 2)  # Each large part is a job of its own.
        for group in np.split(parts, np.flatnonzero(np.diff(job_of)) + 1):
            is_large = group[0, 1] - group[0, 0] > job_nodes
            jobs.append(functools.partial(dissect, group, 1 if is_large else _ALL_TASKS))
        loops.run_jobs(jobs)
        parts = np.concatenate(new_parts)
        new_parts.clear()
    return order
