"""The GPU's form of the factor: fused kernels over each level of the tree, replayed as one graph."""

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Block, DType, HostArray
from gpucg.factor import cusolver
from gpucg.factor.base import Factor, Matrices, null_pivot, rounding_of
from gpucg.factor.gathering import with_gatherers
from gpucg.factor.graph import Graph
from gpucg.factor.inversion import FrontsFactor, require_room
from gpucg.factor.layout import FrontLayout, layout_of
from gpucg.factor.size import FUSED_SWEEP_KERNELS, suits_potrf
from gpucg.factor.tree import FrontTree
from gpucg.kernels.cuda.fronts import CudaFronts, Entries, Panels
from gpucg.kernels.cuda.kernels import CudaKernels
from gpucg.kernels.cuda.schedule import Fronts, Schedule, are_small
from gpucg.kernels.host_loops import HostLoops
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse

_VECTORS = 4  # These are the scales, the pivots, and what judging them takes.
_ROUNDING_UP = 1 << 14  # CuPy's pool rounds each of some thirty arrays up to 512 bytes.


class FusedFactor(FrontsFactor):
    def __init__(self, A: Operator, layout: FrontLayout, fronts: CudaFronts, panels: Panels) -> None:
        super().__init__(A, layout)
        self.fronts = fronts
        self.panels = panels
        self.launches = FUSED_SWEEP_KERNELS * len(fronts.schedule.levels)

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        self._substitute(kernels, v, out, is_half=False)

    def multiply_by_root(self, kernels: Kernels, z: Block, out: Block) -> None:
        self._substitute(kernels, z, out, is_half=True)

    def _inverse_panels(self, kernels: Kernels) -> Array:
        schedule = self.fronts.schedule
        values = self.panels.values
        numbers = schedule.panel_size + schedule.update_size + schedule.largest_level
        require_room(self.backend, len(values) * numbers * values.itemsize)
        return self.fronts.invert(self.panels)

    def _substitute(self, kernels: Kernels, v: Block, out: Block, is_half: bool) -> None:
        if kernels.kind != "tuned":  # Their blocks may have any strides, and share their arrays.
            v = Block(self.backend.cast(v.array, v.dtype), v.dtype)
            out.array = self.backend.xp.empty_like(v.array)
        self.fronts.substitute(kernels, self.panels, v, out, is_half)

    def for_columns(self, columns: HostArray) -> ApproximateInverse:
        if not self.batch_shape:
            return self
        chosen = self._copy_for_columns(columns)
        chosen.panels = self.fronts.with_owners(self.panels, self.panels.owners[columns])
        return chosen


class FusedPlan:
    def __init__(self, graph: Graph, tree: FrontTree, loops: HostLoops, is_complex: bool) -> None:
        tree, _ = with_gatherers(tree, np.zeros(len(tree.parents), np.int64), loops)
        is_small = are_small(tree.pivots, tree.heights, is_complex)
        sequence = np.lexsort((np.where(is_small, 1, -tree.pivots), -tree.depths))
        self.layout = layout = layout_of(graph, tree, sequence, loops)
        shapes = layout.pivots, layout.heights, tree.depths[sequence], is_small[sequence]
        self.schedule = Schedule(Fronts(layout.order, layout.places, layout.rows, layout.parents, *shapes))
        self._on_device: dict[object, CudaFronts] = {}

    def memory(self, dtype: DType, matrices: int) -> int:
        schedule = self.schedule
        numbers = schedule.panel_size + schedule.update_size
        per_matrix = numbers * dtype.itemsize + _VECTORS * schedule.n * FLOAT64.itemsize
        return matrices * per_matrix + sum(each.nbytes for each in schedule.maps) + _ROUNDING_UP

    def factorise(
        self, A: Operator, matrices: Matrices, dtype: DType, kernels: Kernels
    ) -> tuple[Factor, Array]:
        assert isinstance(kernels, CudaKernels)
        fronts = kernels.backend.share(
            self._on_device, kernels.backend, lambda: CudaFronts(self.schedule, kernels.launcher)
        )
        entries = Entries(*matrices)
        least_pivot = null_pivot(rounding_of(A, dtype))
        if matrices.indptr is None and suits_potrf(A.rows, A.matrix_count):
            made = cusolver.factorise(A, kernels, fronts.assemble(entries, dtype), least_pivot)
            if made:  # Otherwise it has met a null pivot, which only our kernels can replace.
                return made
        panels, pivots = fronts.factorise(kernels, entries, dtype, least_pivot)
        return FusedFactor(A, self.layout, fronts, panels), pivots
