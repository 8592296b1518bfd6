"""Running a compiled loop over all the fronts of all the matrices, on all cores."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.storage import DType, HostArray
from gpucg.kernels.cpu.runtime.blas import blas_threads, check_room_for_buffers, threads_for
from gpucg.kernels.cpu.runtime.program import call
from gpucg.kernels.cpu.runtime.threads import run_uninterrupted, start_helpers
from gpucg.kernels.host_loops import HostLoops

_WORK_PER_CALL = 5e9  # That is a fraction of a second, after which Python can see Ctrl-C.
_LEAST_JOB = 3e7  # A thread's share of a stack must have this much work.


class Route(NamedTuple):
    loops: HostLoops
    parts: int  # With none, the threads share the matrices of a stack instead of the fronts.
    part_starts: HostArray
    work_before: HostArray
    top_flops: float
    update_size: int

    def workers(self, matrices: int) -> int:
        """The most that have update matrices of their own."""
        return 1 if self.parts else min(matrices, self.loops.threads)


class Walk:
    """The loop takes a range of fronts, and then `arguments(members, updates)`.

    Going down the tree is going up in reverse, so the update matrices fit in the same places.
    """

    def __init__(
        self,
        route: Route,
        loop: str,
        arguments: Callable[[range, HostArray], tuple[Any, ...]],
        matrices: int,
        dtype: DType,
        goes_down: bool = False,
    ) -> None:
        self.route = route
        self.loop = loop
        self.arguments = arguments
        self.count = matrices
        self.dtype = dtype
        self.direction = -1 if goes_down else 1
        self.is_cancelled = False
        self.top_threads = threads_for(route.top_flops, route.parts or 1)

    def run(self) -> None:
        self._compile()
        job = self._share_the_fronts if self.route.parts else self._share_the_matrices
        run_uninterrupted(job, self._cancel)

    def _compile(self) -> None:
        """A call without fronts compiles the loop here, where Ctrl-C can end that and BLAS is not limited."""
        call(self.loop, 0, 0, *self.arguments(range(0), np.empty(0, self.dtype)))

    def _cancel(self) -> None:
        self.is_cancelled = True

    def _share_the_fronts(self) -> None:
        route = self.route
        updates = np.empty(route.update_size, self.dtype)
        start_helpers(route.parts)
        check_room_for_buffers(route.parts + self.top_threads - 1)
        *parts, top = itertools.pairwise(route.part_starts.tolist())
        for member in range(self.count):
            run = functools.partial(self._run, range(member, member + 1), updates)
            in_parts = [functools.partial(run, *part, 1) for part in parts]
            at_top = [functools.partial(run, *top, self.top_threads)]
            for jobs in (in_parts, at_top)[:: self.direction]:
                route.loops.run_jobs(jobs)

    def _share_the_matrices(self) -> None:
        route = self.route
        work = route.work_before[-1]
        even_share = max(self.count / (4 * route.loops.threads), _LEAST_JOB / work)
        step = max(1, int(min(even_share, _WORK_PER_CALL / work)))
        groups = [range(first, min(first + step, self.count)) for first in range(0, self.count, step)]
        workers = route.workers(len(groups))
        spaces = [np.empty(route.update_size, self.dtype) for _ in range(workers)]
        start_helpers(workers)
        check_room_for_buffers(workers)

        def run(members: range) -> None:
            updates = spaces.pop()
            self._run(members, updates, 0, len(route.work_before), 1)
            spaces.append(updates)

        route.loops.run_jobs([functools.partial(run, members) for members in groups])

    def _run(
        self, members: range, updates: HostArray, first_front: int, end_front: int, threads: int
    ) -> None:
        """Several members must have so little work that one call does all their fronts."""
        work_before = self.route.work_before
        arguments = self.arguments(members, updates)
        cuts = [first_front]
        while cuts[-1] < end_front:
            enough = work_before[cuts[-1]] + _WORK_PER_CALL
            cuts.append(min(int(work_before.searchsorted(enough, "right")), end_front))
        for first, end in list(itertools.pairwise(cuts))[:: self.direction]:
            if not self.is_cancelled:
                with blas_threads(threads):
                    call(self.loop, first, end, *arguments)
