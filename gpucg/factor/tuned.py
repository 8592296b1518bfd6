"""The CPU's tuned form of the factor: compiled loops over the fronts, on BLAS and on all cores."""

import functools
import itertools
from typing import Any

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import Block, DType, HostArray, real_dtype, starts_of
from gpucg.factor.base import Factor, Matrices, lift_for, null_pivot, rounding_of
from gpucg.factor.gathering import with_gatherers
from gpucg.factor.graph import INDEX, Graph
from gpucg.factor.layout import layout_of, sorted_by_key
from gpucg.factor.sharing import share_fronts
from gpucg.factor.tree import FrontTree
from gpucg.kernels.cpu.kernels import CpuKernels
from gpucg.kernels.cpu.layout import Number, Panels
from gpucg.kernels.cpu.runtime.blas import (
    blas_threads,
    check_room_for_buffers,
    gemm_and_herk,
    threads_allowed_here,
)
from gpucg.kernels.cpu.runtime.program import call
from gpucg.kernels.cpu.runtime.threads import run_uninterrupted, start_helpers
from gpucg.kernels.graphs import fronts
from gpucg.kernels.host_loops import HostLoops
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse

_LOOP = "plain.gpucg.kernels.cpu.loops.multifrontal.factorise"
_WORK_PER_CALL = 5e9  # That is a fraction of a second, after which Python can see Ctrl-C.
_LEAST_JOB = 3e7  # A thread's share of a stack must have this much work.
_THREADED_TOP = (
    3e8  # With fewer flops at the top of the tree, waking BLAS's threads costs more than it saves.
)


class TunedFactor(Factor):
    cache_bound = needs_tuned_kernels = True

    def __init__(self, A: Operator, panels: Panels) -> None:
        super().__init__(HOST, A.rows, A.dtype)
        self.panels = panels
        self.batch_shape = A.batch_shape

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        assert isinstance(kernels, CpuKernels)
        kernels.substitute(self.panels, v, out)

    def for_columns(self, columns: HostArray) -> ApproximateInverse:
        if not self.batch_shape:
            return self
        chosen = self._copy_for_columns(columns)
        chosen.panels = self.panels._replace(owners=self.panels.owners[columns])
        return chosen


class TunedPlan:
    def __init__(self, graph: Graph, tree: FrontTree, loops: HostLoops) -> None:
        self.loops = loops
        part_of, self.parts = share_fronts(tree, loops.threads)
        tree, part_of = with_gatherers(tree, part_of, loops)
        sequence = np.argsort(part_of, kind="stable")
        part_of = part_of[sequence]
        self.layout = layout = layout_of(graph, tree, sequence, loops)
        self.part_starts = np.searchsorted(part_of, np.arange(self.parts + 2))
        self.panel_starts = starts_of(layout.pivots * layout.heights)
        self.work_before = np.cumsum(tree.work[sequence])
        self.top_flops = tree.flops[sequence[self.part_starts[self.parts] :]].sum()

        count = len(sequence)
        self.children, child_starts = sorted_by_key(layout.parents + INDEX(1), count + 1, loops)
        self.child_starts = child_starts[1:]  # The roots come first.

        stack_of = 2 * part_of + tree.depths[sequence] % 2
        sizes = (layout.heights - layout.pivots) ** 2
        freed = np.zeros(count, np.int64)
        tops, peaks = np.zeros((2, 2 * self.parts + 2), np.int64)
        offsets = np.empty(count, np.int64)
        loops.run(fronts.place_updates, count, stack_of, sizes, freed, layout.parents, tops, peaks, offsets)
        stack_starts = starts_of(peaks)
        self.update_starts = offsets + stack_starts[stack_of]
        self.update_size = int(stack_starts[-1])

    def memory(self, dtype: DType, matrices: int) -> int:
        workers = 1 if self.parts else min(matrices, self.loops.threads)
        per_matrix = int(self.panel_starts[-1]) + 3 * len(self.layout.order)
        return (matrices * per_matrix + workers * self.update_size) * dtype.itemsize

    def factorise(
        self, A: Operator, matrices: Matrices, dtype: DType, kernels: Kernels
    ) -> tuple[Factor, HostArray]:
        layout = self.layout
        job = _Factorisation(self, matrices, dtype, rounding_of(A, dtype))
        job.compile()
        run_uninterrupted(job.share_the_fronts if self.parts else job.share_the_matrices, job.cancel)
        panels = Panels(
            self.part_starts,
            layout.pivot_starts,
            layout.row_starts,
            layout.rows,
            self.panel_starts,
            layout.order,
            job.values,
            job.scales,
            np.arange(len(job.values), dtype=np.int64),
        )
        return TunedFactor(A, panels), job.pivots


class _Factorisation:
    def __init__(self, plan: TunedPlan, matrices: Matrices, dtype: DType, rounding: float) -> None:
        self.plan = plan
        self.dtype = dtype
        self.count = matrices.values.shape[1]
        self.scales = np.ascontiguousarray(matrices.scales[plan.layout.order].T)
        self.values = np.empty((self.count, plan.panel_starts[-1]), dtype)
        self.pivots = np.empty(self.scales.shape, real_dtype(dtype))
        self.is_cancelled = False
        self.top_threads = threads_allowed_here(plan.parts) if plan.top_flops > _THREADED_TOP else 1

        data = matrices.values if matrices.values.flags.forc else np.ascontiguousarray(matrices.values)
        steps = [stride // data.itemsize for stride in data.strides]
        pattern = [np.ascontiguousarray(part, INDEX) for part in matrices.pattern(np)]
        self.matrix = *pattern, data.ravel("K"), *steps, self.scales

        self.numbers = np.zeros(len(Number), dtype)
        self.numbers[Number.MINUS_ONE] = -1
        self.numbers[Number.ONE] = 1
        self.numbers[Number.NULL_PIVOT] = null_pivot(rounding)
        self.numbers[[Number.LIFT, Number.SEED, Number.NEGLIGIBLE]] = lift_for(dtype)

    def compile(self) -> None:
        """A call without fronts compiles the loop here, where Ctrl-C can end that and BLAS is not limited."""
        call(_LOOP, 0, 0, *self._arguments(range(0), np.empty(0, self.dtype)))

    def cancel(self) -> None:
        self.is_cancelled = True

    def share_the_fronts(self) -> None:
        plan = self.plan
        updates = np.empty(plan.update_size, self.dtype)
        start_helpers(plan.parts)
        check_room_for_buffers(plan.parts + self.top_threads - 1)
        *parts, top = itertools.pairwise(plan.part_starts.tolist())
        for member in range(self.count):
            members = range(member, member + 1)
            plan.loops.run_jobs([functools.partial(self._run, members, *part, updates, 1) for part in parts])
            self._run(members, *top, updates, self.top_threads)

    def share_the_matrices(self) -> None:
        plan = self.plan
        work = plan.work_before[-1]
        even_share = max(self.count / (4 * plan.loops.threads), _LEAST_JOB / work)
        step = max(1, int(min(even_share, _WORK_PER_CALL / work)))
        groups = [range(first, min(first + step, self.count)) for first in range(0, self.count, step)]
        workers = min(len(groups), plan.loops.threads)
        spaces = [np.empty(plan.update_size, self.dtype) for _ in range(workers)]
        start_helpers(workers)
        check_room_for_buffers(workers)

        def run(members: range) -> None:
            updates = spaces.pop()
            self._run(members, 0, len(plan.work_before), updates, 1)
            spaces.append(updates)

        plan.loops.run_jobs([functools.partial(run, members) for members in groups])

    def _run(
        self, members: range, first_front: int, end_front: int, updates: HostArray, threads: int
    ) -> None:
        """Several members must have so little work that one call does all their fronts."""
        work_before = self.plan.work_before
        arguments = self._arguments(members, updates)
        while first_front < end_front and not self.is_cancelled:
            enough = work_before[first_front] + _WORK_PER_CALL
            end = min(int(work_before.searchsorted(enough, "right")), end_front)
            with blas_threads(threads):
                call(_LOOP, first_front, end, *arguments)
            first_front = end

    def _arguments(self, members: range, updates: HostArray) -> tuple[Any, ...]:
        plan = self.plan
        layout = plan.layout
        n = len(layout.order)
        return (
            *(members.start, members.stop, n, self.values.shape[1]),
            *self.matrix,
            *(layout.order, layout.places, layout.pivot_starts, layout.row_starts, layout.rows),
            *(plan.child_starts, plan.children, plan.panel_starts, plan.update_starts),
            *(*gemm_and_herk(self.dtype), self.numbers),
            *(np.empty(n, INDEX), np.empty(n, INDEX), updates, self.values, self.pivots),
        )
