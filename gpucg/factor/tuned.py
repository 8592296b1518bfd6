"""The CPU's tuned form of the factor: compiled loops over the fronts, on BLAS and on all cores."""

from typing import Any

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import Block, DType, HostArray, real_dtype, starts_of
from gpucg.factor.base import Factor, Matrices, lift_for, null_pivot, rounding_of
from gpucg.factor.gathering import with_gatherers
from gpucg.factor.graph import INDEX, Graph
from gpucg.factor.inversion import FrontsFactor, require_room
from gpucg.factor.layout import layout_of, sorted_by_key
from gpucg.factor.sharing import share_fronts
from gpucg.factor.tree import FrontTree
from gpucg.factor.walking import Route, Walk
from gpucg.kernels.cpu.kernels import CpuKernels
from gpucg.kernels.cpu.layout import Number, Panels, Sweep
from gpucg.kernels.cpu.runtime.blas import addresses_of
from gpucg.kernels.graphs import fronts
from gpucg.kernels.host_loops import HostLoops
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse

_FACTORISE = "plain.gpucg.kernels.cpu.loops.multifrontal.factorise"
_INVERT = "plain.gpucg.kernels.cpu.loops.inversion.invert"


class TunedFactor(FrontsFactor):
    cache_bound = needs_tuned_kernels = True

    def __init__(self, A: Operator, plan: "TunedPlan", panels: Panels) -> None:
        super().__init__(A, plan.layout)
        self.plan = plan
        self.panels = panels

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        assert isinstance(kernels, CpuKernels)
        kernels.substitute(self.panels, v, out)

    def multiply_by_root(self, kernels: Kernels, z: Block, out: Block) -> None:
        assert isinstance(kernels, CpuKernels)
        kernels.substitute(self.panels, z, out, Sweep.BACKWARD)

    def _inverse_panels(self, kernels: Kernels) -> HostArray:
        return self.plan.invert(self.panels.values)

    def for_columns(self, columns: HostArray) -> ApproximateInverse:
        if not self.batch_shape:
            return self
        chosen = self._copy_for_columns(columns)
        chosen.panels = self.panels._replace(owners=self.panels.owners[columns])
        return chosen


class TunedPlan:
    def __init__(self, graph: Graph, tree: FrontTree, loops: HostLoops) -> None:
        part_of, parts = share_fronts(tree, loops.threads)
        tree, part_of = with_gatherers(tree, part_of, loops)
        sequence = np.argsort(part_of, kind="stable")
        part_of = part_of[sequence]
        self.layout = layout = layout_of(graph, tree, sequence, loops)
        self.panel_starts = starts_of(layout.pivots * layout.heights)

        count = len(sequence)
        self.children, child_starts = sorted_by_key(layout.parents + INDEX(1), count + 1, loops)
        self.child_starts = child_starts[1:]  # The roots come first.

        stack_of = 2 * part_of + tree.depths[sequence] % 2
        sizes = (layout.heights - layout.pivots) ** 2
        freed = np.zeros(count, np.int64)
        tops, peaks = np.zeros((2, 2 * parts + 2), np.int64)
        offsets = np.empty(count, np.int64)
        loops.run(fronts.place_updates, count, stack_of, sizes, freed, layout.parents, tops, peaks, offsets)
        stack_starts = starts_of(peaks)
        self.update_starts = offsets + stack_starts[stack_of]

        part_starts = np.searchsorted(part_of, np.arange(parts + 2))
        work_before = np.cumsum(tree.work[sequence])
        top_flops = tree.flops[sequence[part_starts[parts] :]].sum()
        self.route = Route(loops, parts, part_starts, work_before, top_flops, int(stack_starts[-1]))

    def memory(self, dtype: DType, matrices: int) -> int:
        per_matrix = int(self.panel_starts[-1]) + 3 * len(self.layout.order)
        return (
            matrices * per_matrix + self.route.workers(matrices) * self.route.update_size
        ) * dtype.itemsize

    def factorise(
        self, A: Operator, matrices: Matrices, dtype: DType, kernels: Kernels
    ) -> tuple[Factor, HostArray]:
        layout = self.layout
        n = len(layout.order)
        count = matrices.values.shape[1]
        scales = np.ascontiguousarray(matrices.scales[layout.order].T)
        values = np.empty((count, self.panel_starts[-1]), dtype)
        pivots = np.empty(scales.shape, real_dtype(dtype))
        data = matrices.values if matrices.values.flags.forc else np.ascontiguousarray(matrices.values)
        steps = [stride // data.itemsize for stride in data.strides]
        pattern = [None if part is None else np.ascontiguousarray(part, INDEX) for part in matrices[:2]]
        numbers = _numbers(dtype)
        numbers[Number.NULL_PIVOT] = null_pivot(rounding_of(A, dtype))
        numbers[[Number.LIFT, Number.SEED, Number.NEGLIGIBLE]] = lift_for(dtype)

        def arguments(members: range, updates: HostArray) -> tuple[Any, ...]:
            return (
                *(members.start, members.stop, n, values.shape[1]),
                *(*pattern, data.ravel("K"), *steps, scales, layout.order, layout.places),
                *self._tree(),
                *(*addresses_of(("gemm", "herk"), dtype), numbers),
                *(np.empty(n, INDEX), np.empty(n, INDEX), updates, values, pivots),
            )

        Walk(self.route, _FACTORISE, arguments, count, dtype).run()
        panels = Panels(
            self.route.part_starts,
            layout.pivot_starts,
            layout.row_starts,
            layout.rows,
            self.panel_starts,
            layout.order,
            values,
            scales,
            np.arange(count, dtype=np.int64),
        )
        return TunedFactor(A, self, panels), pivots

    def invert(self, values: HostArray) -> HostArray:
        """The panels of the inverse, from those of a factor."""
        layout = self.layout
        n = len(layout.order)
        dtype = values.dtype
        require_room(HOST, self.memory(dtype, len(values)))
        inverse = np.empty_like(values)
        largest_panel = int((layout.pivots * (layout.heights - layout.pivots)).max())
        numbers = _numbers(dtype)
        # A product of three entries is then never subnormal, and slow.
        numbers[Number.NEGLIGIBLE] = np.cbrt(np.finfo(dtype).smallest_normal)

        def arguments(members: range, updates: HostArray) -> tuple[Any, ...]:
            return (
                *(members.start, members.stop, values.shape[1]),
                *self._tree(),
                *(*addresses_of(("gemm", "hemm", "trsm", "potri"), dtype), numbers),
                *(np.empty(n, INDEX), np.empty(n, INDEX), updates, np.empty(largest_panel, dtype)),
                *(values, inverse),
            )

        Walk(self.route, _INVERT, arguments, len(values), dtype, goes_down=True).run()
        # The loops work on the complex conjugate of A.
        return np.conjugate(inverse, out=inverse) if dtype.kind == "c" else inverse

    def _tree(self) -> tuple[HostArray, ...]:
        layout = self.layout
        fronts = layout.pivot_starts, layout.row_starts, layout.rows, self.child_starts, self.children
        return *fronts, self.panel_starts, self.update_starts


def _numbers(dtype: DType) -> HostArray:
    numbers = np.zeros(len(Number), dtype)
    numbers[Number.MINUS_ONE] = -1
    numbers[Number.ONE] = 1
    return numbers
