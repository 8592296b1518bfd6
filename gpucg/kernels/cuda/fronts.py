"""Launching the kernels that make a Cholesky factor on a GPU, and those that apply and invert it."""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import FLOAT64, Array, Block, DType, HostArray, real_dtype
from gpucg.kernels.cuda.launching import Launcher, lanes_for
from gpucg.kernels.cuda.schedule import TWO_TILES, Launch, Level, Schedule
from gpucg.kernels.cuda.source import WARP, instance
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.shapes import check_owners, check_shape

_JOB_WORDS = 12
_SHARING_A_ROW = 4  # A panel is stored by columns, so more threads on one row would waste their sectors.


class Entries(NamedTuple):
    """As `factor.base.Matrices`."""

    indptr: Array | None
    indices: Array | None
    values: Array
    scales: Array


class Panels(NamedTuple):
    values: Array  # (matrices, entries)
    scales: Array  # (rows, matrices)
    owners: HostArray  # The matrix for each column of a block, if there are several.
    owners_on_device: Array = None


class CudaFronts:
    """One pattern's maps on the device. Threads may share it."""

    def __init__(self, schedule: Schedule, launcher: Launcher) -> None:
        self.schedule = schedule
        self.launcher = launcher
        self.backend = backend = launcher.backend
        self._maps = [backend.asarray(each) for each in schedule.maps]
        sizes = schedule.n, schedule.panel_size, schedule.update_size
        self._map_words = backend.asarray(np.array([*map(_address, self._maps), *sizes], np.int64))
        # The kernels find their arrays through this table, so that one graph serves every new matrix.
        self._job_words = backend.cupy.empty(_JOB_WORDS, np.int64)
        self._graphs: dict[tuple[DType, int], Callable[[], None]] = {}
        self._lock = threading.Lock()

    def factorise(
        self, kernels: Kernels, entries: Entries, dtype: DType, null_pivot: float
    ) -> tuple[Panels, Array]:
        """The pivots are (matrices, unknowns)."""
        members = entries.values.shape[1]
        if (dtype, members) not in self._graphs:
            self._graphs[dtype, members] = kernels.record(
                self._in_turn(self.schedule.launches, dtype, members)
            )
        return self._run(self._graphs[dtype, members], entries, dtype, null_pivot)

    def assemble(self, entries: Entries, dtype: DType) -> Panels:
        """The scaled lower triangle of a matrix that is one front."""
        return self._run(self._in_turn([self.schedule.assembly(0, 1)], dtype, 1), entries, dtype, 0.0)[0]

    def with_owners(self, panels: Panels, owners: HostArray) -> Panels:
        return panels._replace(owners=owners, owners_on_device=self.backend.cast(owners, np.dtype(np.int64)))

    def substitute(
        self, kernels: Kernels, panels: Panels, v: Block, out: Block, is_half: bool = False
    ) -> None:
        """out = A⁻¹ v, in C order. If it `is_half`, v stands for the result of the forward sweep."""
        schedule = self.schedule
        dtype = panels.values.dtype
        members = len(panels.values)
        check_shape("substitution", "an operand", v.array.shape, (schedule.n, v.columns))
        check_shape("substitution", "a result", out.array.shape, v.array.shape)
        if members > 1:
            check_owners("substitution", panels.owners, members, v.columns)
        parts = v.dtype if dtype.kind == "c" else real_dtype(v.dtype)  # A real factor sees twice the columns.
        vectors = v.array.view(parts), out.array.view(parts)
        k = vectors[0].shape[1]
        wide = np.promote_types(dtype, parts)
        work = kernels.scratch(("fronts", schedule.work_rows), schedule.work_rows, k, wide)
        y = kernels.scratch(("unknowns", schedule.n), schedule.n, k, wide)
        factor = self._map_words, panels.values, panels.scales, np.int64(members), panels.owners_on_device
        arrays = *factor, np.int32(v.dtype.itemsize // parts.itemsize), *vectors, work, y
        lanes = 1 if members > 1 else lanes_for(k)  # The columns of a stack share no entries.

        def sweep(kernel: str, over: range, most_sharing: int, level: Level, childs_shift: int = 0) -> None:
            sharing = min(most_sharing, WARP // lanes)
            if len(over):
                self.launcher.run(
                    instance(kernel, dtype, parts, wide),
                    self.launcher.grid(len(over), k, lanes, sharing),
                    *(np.int64(len(over)), np.int64(k), np.int32(lanes), np.int32(sharing)),
                    *(np.int64(over.start), np.int64(level.shift), np.int64(childs_shift)),
                    *arrays,
                )

        def sharing_a_column(level: Level) -> int:
            return lanes_for(level.mean_height // 4)

        if is_half:
            y.array[...] = vectors[0]
        childs_shift = 0
        for level in () if is_half else schedule.levels:
            sweep("gather_loads", level.rows, 1, level, childs_shift)
            sweep("solve_forwards", level.unknowns, sharing_a_column(level), level)
            if len(level.rows) > len(level.unknowns):
                sweep("pass_up", level.rows, _SHARING_A_ROW, level)
            childs_shift = level.shift
        for level in reversed(schedule.levels):
            sweep("pass_down", level.unknowns, sharing_a_column(level), level)
            sweep("solve_backwards", level.unknowns, _SHARING_A_ROW, level)

    def invert(self, panels: Panels) -> Array:
        """The inverse of the scaled matrices, in panels like the factor's."""
        schedule = self.schedule
        maps = schedule.maps
        values = panels.values
        members = len(values)
        inverse = self.backend.cupy.empty_like(values)
        updates = self.backend.cupy.empty((members, schedule.update_size), values.dtype)
        work = self.backend.cupy.empty((members, schedule.largest_level), values.dtype)

        def run(kernel: str, blocks: int, across: int, fronts: range) -> None:
            self.launcher.run(
                instance(kernel, values.dtype),
                (blocks * members, across),
                *(self._map_words, values, inverse, updates, work),
                *map(np.int32, (blocks, fronts.start, fronts.stop)),
                shared_bytes=TWO_TILES * values.itemsize,
            )

        for level in reversed(schedule.levels):
            first, end = level.fronts.start, level.fronts.stop
            tiles = int(maps.tile_starts[end] - maps.tile_starts[first])
            across = max(1, -(-int(np.diff(maps.pivot_starts[first : end + 1]).max()) // WARP))
            if len(level.rows) > len(level.unknowns):
                run("take_from_parents", schedule.assembly(first, end).blocks, 1, level.fronts)
                run("find_multipliers", tiles, across, level.fronts)
                run("invert_below", tiles, across, level.fronts)
            run("invert_pivots", tiles, across, level.fronts)
        return inverse

    def _in_turn(self, launches: list[Launch], dtype: DType, members: int) -> Callable[[], None]:
        self.launcher.functions[instance(launches[0].kernel, dtype)]  # A capture must not compile.
        return functools.partial(
            _launch, self.launcher, launches, dtype, members, self._map_words, self._job_words
        )

    def _run(
        self, launch: Callable[[], None], entries: Entries, dtype: DType, null_pivot: float
    ) -> tuple[Panels, Array]:
        backend = self.backend
        schedule = self.schedule
        given = entries.values
        members = given.shape[1]
        pattern = [part if part is None else backend.cast(part, np.dtype(np.int32)) for part in entries[:2]]
        scales = backend.cast(entries.scales, FLOAT64)
        values = backend.cupy.empty((members, schedule.panel_size), dtype)
        updates = backend.cupy.empty((members, schedule.update_size), dtype)
        pivots = backend.cupy.empty((schedule.n, members), real_dtype(dtype))
        words = [
            *map(_address, (*pattern, given, scales, values, updates, pivots)),
            members,
            *(stride // given.itemsize for stride in given.strides),
            real_dtype(given.dtype) == FLOAT64,
            np.float64(null_pivot).view(np.int64),
        ]
        with self._lock:
            self._job_words.set(np.array(words, np.int64))
            launch()
            backend.synchronize()  # Another stream may write the table next.
        panels = Panels(values, scales, np.arange(members))
        return self.with_owners(panels, panels.owners) if members > 1 else panels, pivots.T


def _launch(launcher: Launcher, launches: list[Launch], dtype: DType, members: int, *tables: Array) -> None:
    for kernel, blocks, first, end, shared, step in launches:
        numbers = map(np.int32, (blocks, first, end, step))
        launcher.run(
            instance(kernel, dtype),
            (blocks * members,),
            *tables,
            *numbers,
            shared_bytes=shared * dtype.itemsize,
        )


def _address(array: Array | None) -> int:
    return 0 if array is None else int(array.data.ptr)
