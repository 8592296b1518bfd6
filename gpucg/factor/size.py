"""How large a factor is, exactly or by a guess, and how long it takes."""

import math
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.factor.graph import INDEX, hub_degree
from gpucg.factor.tree import FrontTree
from gpucg.kernels.costs import DeviceCosts, product_visits
from gpucg.kernels.graphs import fronts
from gpucg.kernels.graphs.growth import grow_ball
from gpucg.kernels.host_loops import HostLoops

# The guess was fitted to grids and meshes in two and three dimensions.
_LEAST_BALL = 2000
_BALL_SHARE = 0.02
_FLOPS_PER_CUBE = 0.33  # Of the surface of a ball that holds half the graph.
_ENTRIES_PER_ROOT = 0.65  # Of the flops times the unknowns.
_LEAST_ENTRIES = 20  # For each unknown.
_UNKNOWNS_PER_FRONT = 12
_ROWS_PER_UNKNOWN = 8
_UPDATES_PER_ENTRY = 2.5

_CALLS_PER_LEVEL = 700  # Those of the batched form, which has several batches on each.
_VISITS_PER_SORTED_ENTRY = 400
_BATCHED_FLOPS = 4  # It pads the fronts, and works on both of their triangles.
_FUSED_FLOPS = 2  # Its tiles are bound by shared memory, at about half the speed of cuBLAS.
_FUSED_VISITS = 10  # For each entry of the factor, for writing it and for the updates.
_FUSED_CALLS = 60  # The uploads, and judging the pivots.
FUSED_SWEEP_KERNELS = 5  # For each level.
_KERNELS_PER_LEVEL = 3.5  # This and the next were fitted to the plans of grids and of a pose graph.
_KERNELS_PER_ROOT = 0.1  # Of the flops' cube root, which follows the widths of the fronts along a path.
_MAPS_PER_ROW = 8e-8  # The seconds in which the host lists where a row of a front goes.
_LEAST_FOR_POTRF = 512  # Rows. Below, our kernels are few, and their sweeps can be replayed.
_SWEEP_VISITS = 1.3  # The tuned form reads each entry once in each sweep, and has no indices.
_FURTHER_COLUMN = 0.03
SINGLE_STEPS = 6  # Single precision must save more than so many further steps would cost.
_TUNED_SINGLE_STEPS = 3  # The tuned form also halves the memory that it must clear, add up and sweep.


class Size(NamedTuple):
    """That of the factor of one matrix."""

    flops: float
    other_work: float  # The tuned form's, counted in flops.
    entries: float
    levels: float
    rows: float = 0.0  # Of all the fronts together.

    @classmethod
    def of(cls, tree: FrontTree) -> "Size":
        flops = float(tree.flops.sum())
        levels = int(tree.depths.max()) + 1
        return cls(flops, float(tree.work.sum()) - flops, tree.entries, levels, int(tree.heights.sum()))

    @classmethod
    def guessed(cls, n: int, flops: float) -> "Size":
        entries = min(max(_ENTRIES_PER_ROOT * math.sqrt(flops * n), _LEAST_ENTRIES * n), n * n)
        per_entry = fronts.ENTRY_COST + _UPDATES_PER_ENTRY * fronts.UPDATE_COST
        other_work = per_entry * entries + fronts.FRONT_COST * n / _UNKNOWNS_PER_FRONT
        return cls(flops, other_work, entries, math.log2(n / _UNKNOWNS_PER_FRONT + 2), _ROWS_PER_UNKNOWN * n)

    @property
    def kernels(self) -> float:
        """About so many make the fused form."""
        return _KERNELS_PER_LEVEL * self.levels + _KERNELS_PER_ROOT * math.cbrt(self.flops)


class Timing(NamedTuple):
    """The seconds that a numeric form takes on a device, for the solves that are expected."""

    costs: DeviceCosts
    is_tuned: bool
    is_complex: bool
    matrices: int
    columns: int  # In each solve.
    solves: int
    is_fused: bool = False  # The form is the GPU's own. If it is not tuned either, it is the batched one.
    is_by_potrf: bool = False  # That form hands the matrix to cuSOLVER.

    @property
    def per_flop(self) -> float:
        waste = 1 if self.is_tuned or self.is_by_potrf else _FUSED_FLOPS if self.is_fused else _BATCHED_FLOPS
        return self.matrices * self.costs.flop * (4 if self.is_complex else 1) * waste

    def of_all(self, size: Size) -> float:
        # The tuned form does not apply M again once CG has met its target.
        return self.of_factorising(size) + (1 if self.is_tuned else 2) * self.of_substituting(size)

    def saving_in_single(self, size: Size) -> float:
        saving = size.flops * self.per_flop * (1 - 1 / self.costs.single_gain)
        return saving - (_TUNED_SINGLE_STEPS if self.is_tuned else SINGLE_STEPS) * self.of_substituting(size)

    def of_factorising(self, size: Size) -> float:
        costs = self.costs
        if self.is_tuned:
            rest = self.matrices * size.other_work * costs.flop
        elif self.is_fused:
            kernels = 0 if self.is_by_potrf else size.kernels  # Each is a call while it is captured.
            rest = (_FUSED_CALLS + kernels) * costs.call + kernels * costs.launch + size.rows * _MAPS_PER_ROW
            rest += size.entries * _FUSED_VISITS * self.matrices * costs.visit
        else:
            visits = size.entries * (_VISITS_PER_SORTED_ENTRY + _UPDATES_PER_ENTRY * self.matrices)
            rest = visits * costs.visit + size.levels * _CALLS_PER_LEVEL * costs.call
        return size.flops * self.per_flop + rest

    def of_substituting(self, size: Size) -> float:
        """Both sweeps, once in each solve."""
        if self.is_tuned:
            passes = self.columns if self.matrices > 1 else 1 + _FURTHER_COLUMN * self.columns
            return self.solves * 2 * _SWEEP_VISITS * size.entries * passes * self.costs.visit
        visits = product_visits(2 * size.entries, self.columns, self.matrices > 1)
        launches = size.levels * (FUSED_SWEEP_KERNELS if self.is_fused else 2)
        return self.solves * (visits * self.costs.visit + launches * self.costs.launch)


def suits_potrf(rows: int, matrices: int) -> bool:
    """Whether cuSOLVER should factorise so many dense matrices of this size."""
    return matrices == 1 and rows >= _LEAST_FOR_POTRF


def guess_flops(indptr: HostArray, indices: HostArray, loops: HostLoops, ball: int | None = None) -> float:
    """From how fast a ball grows in the graph. It costs next to nothing, and may be far out."""
    n = len(indptr) - 1
    most = int(min(ball or max(_LEAST_BALL, _BALL_SHARE * n), n / 4 + 1))
    sizes = np.zeros(most + 2, INDEX)
    pattern = [np.ascontiguousarray(part, INDEX) for part in (indptr, indices)]
    loops.run(
        grow_ball,
        n,
        *pattern,
        hub_degree(np.diff(indptr)),
        most,
        4 * most,
        np.zeros(n, np.int8),
        np.empty(n, INDEX),
        sizes,
    )
    radius = int(sizes[0])
    if radius < 2:
        return 0.0
    sizes[0] = 0
    volume = int(sizes[radius])
    surface = volume - int(sizes[radius - 1])
    inner_volume = int(sizes[radius // 2])
    inner_surface = inner_volume - int(sizes[radius // 2 - 1])
    growth = min(max(math.log(surface / inner_surface) / math.log(volume / inner_volume), 0.0), 1.0)
    separator = surface * max(n / 2 / volume, 1.0) ** growth
    return float(min(_FLOPS_PER_CUBE * separator**3 + n * surface**2 / 10, n**3 / 3))
