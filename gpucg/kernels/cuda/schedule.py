"""The index maps and the launches of a factorisation on a GPU. They follow from the pattern alone."""

import itertools
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray, starts_of
from gpucg.kernels.cuda.source import THREADS, WARP

_SHARED_NUMBERS = 48 * 1024 // 8  # Every GPU gives a block so many doubles.
_TALLEST_SMALL_FRONT = 192  # One block also computes its update, and must not hold up its level.
_MOST_FOR_ONE_BLOCK = 2e6  # Multiplications. A whole matrix with fewer takes about as long as a few launches.
TWO_TILES = 2 * WARP * WARP


class Fronts(NamedTuple):
    """The deepest come first. Within a level, the large ones come first, and among those the widest."""

    order: HostArray  # The row of A for each unknown.
    places: HostArray  # The unknown for each row of A.
    rows: HostArray  # The unknowns of each front in turn.
    parents: HostArray
    pivots: HostArray
    heights: HostArray
    depths: HostArray
    is_small: HostArray


class Maps(NamedTuple):
    """As in fronts.cu. A row is a place in `rows`."""

    order: HostArray
    places: HostArray
    rows: HostArray
    front_of_row: HostArray
    front_of_unknown: HostArray
    parent_rows: HostArray  # Where a row below the pivots is added.
    source_starts: HostArray  # With `sources`, the rows that are added to each row, by ascending child.
    sources: HostArray
    pivot_starts: HostArray
    row_starts: HostArray
    panel_starts: HostArray
    update_starts: HostArray
    tile_starts: HostArray  # The tiles down a panel.
    square_starts: HostArray  # The tiles of an update matrix.


class Launch(NamedTuple):
    kernel: str
    blocks: int  # For each matrix.
    first: int  # This and `end` bound its fronts.
    end: int
    shared: int = 0  # The numbers in shared memory.
    step: int = 0


class Level(NamedTuple):
    fronts: range
    unknowns: range
    rows: range
    shift: int  # From a row to its place in the work space of a sweep.
    mean_height: int


def are_small(pivots: HostArray, heights: HostArray, is_complex: bool) -> HostArray:
    fits = pivots * heights <= _SHARED_NUMBERS // (2 if is_complex else 1)
    return np.asarray(fits & (heights <= _TALLEST_SMALL_FRONT))


class Schedule:
    def __init__(self, fronts: Fronts) -> None:
        if len(fronts.rows) > np.iinfo(np.int32).max:
            raise MemoryError(
                f"The fronts of A's factor have {len(fronts.rows):,} rows; the limit is 2**31 - 1."
            )
        self.n = len(fronts.order)
        level_starts = np.flatnonzero(np.diff(fronts.depths, prepend=-1, append=-1))
        passed_up = fronts.heights - fronts.pivots
        update_starts, self.update_size = _placed_in_turns(_triangle(passed_up), level_starts)
        work_starts, self.work_rows = _placed_in_turns(fronts.heights, level_starts)
        pivot_starts = starts_of(fronts.pivots)
        row_starts = starts_of(fronts.heights)
        panel_starts = starts_of(fronts.pivots * fronts.heights)
        tile_starts = starts_of(-(-fronts.heights // WARP))
        square_starts = starts_of(_triangle(-(-passed_up // WARP)))
        starts = pivot_starts, row_starts, panel_starts, update_starts, tile_starts, square_starts
        self.maps = Maps._make([*_row_maps(fronts), *starts])
        self.panel_size = int(self.maps.panel_starts[-1])
        self.largest_level = int(np.diff(panel_starts[level_starts]).max())  # In entries of its panels.

        spans = list(itertools.pairwise(level_starts.tolist()))
        self.levels = [
            Level(
                range(first, end),
                range(pivot_starts[first], pivot_starts[end]),
                range(row_starts[first], row_starts[end]),
                int(work_starts[first] - row_starts[first]),
                int(fronts.heights[first:end].mean()),
            )
            for first, end in spans
        ]
        if fronts.is_small.all() and fronts.pivots @ fronts.heights**2 <= _MOST_FOR_ONE_BLOCK:
            self.launches = [self._of_small_fronts(0, len(fronts.pivots))._replace(blocks=1)]
        else:
            self.launches = [launch for span in spans for launch in self._of_level(fronts, *span)]

    def assembly(self, first: int, end: int) -> Launch:
        rows = int(self.maps.row_starts[end] - self.maps.row_starts[first])
        return Launch("assemble_fronts", -(-rows * WARP // THREADS), first, end)

    def _of_small_fronts(self, first: int, end: int) -> Launch:
        largest = int(np.diff(self.maps.panel_starts[first : end + 1]).max(initial=0))
        return Launch("factorise_small_fronts", end - first, first, end, largest)

    def _of_level(self, fronts: Fronts, first: int, end: int) -> list[Launch]:
        def by_tiles(kernel: str, starts: HostArray, stop: int, step: int = 0) -> Launch:
            return Launch(kernel, int(starts[stop] - starts[first]), first, stop, TWO_TILES, step)

        first_small = end - int(fronts.is_small[first:end].sum())
        launches = [self._of_small_fronts(first_small, end), self.assembly(first, first_small)]
        widths = fronts.pivots[first:first_small]
        for step, done in enumerate(range(0, widths.max(initial=0), WARP)):
            stop = first + int((widths > done).sum())
            launches.append(by_tiles("update_columns", self.maps.tile_starts, stop, step))
            launches.append(by_tiles("divide_columns", self.maps.tile_starts, stop, step))
        launches.append(by_tiles("finish_updates", self.maps.square_starts, first_small))
        return [launch for launch in launches if launch.blocks]


def _row_maps(fronts: Fronts) -> list[HostArray]:
    """The first fields of `Maps`, which have 32 bits."""
    n = len(fronts.order)
    numbers = np.arange(len(fronts.pivots), dtype=np.int32)
    front_of_row = np.repeat(numbers, fronts.heights)
    front_of_unknown = np.repeat(numbers, fronts.pivots)

    passed_up = np.flatnonzero(front_of_unknown[fronts.rows] != front_of_row)
    keys = front_of_row * np.int64(n) + fronts.rows  # They ascend.
    targets = np.searchsorted(
        keys, fronts.parents[front_of_row[passed_up]] * np.int64(n) + fronts.rows[passed_up]
    )
    parent_rows = np.zeros(len(keys), np.int32)
    parent_rows[passed_up] = targets
    source_starts = starts_of(np.bincount(targets, minlength=len(keys)))
    sources = passed_up[np.argsort(targets, kind="stable")]
    maps = (
        fronts.order,
        fronts.places,
        fronts.rows,
        front_of_row,
        front_of_unknown,
        parent_rows,
        source_starts,
        sources,
    )
    return [np.asarray(each, np.int32) for each in maps]


def _placed_in_turns(sizes: HostArray, level_starts: HostArray) -> tuple[HostArray, int]:
    """The offsets, and the room for all. Only its parents read a level, so levels take turns at its ends."""
    starts = starts_of(sizes)
    totals = np.diff(starts[level_starts])
    room = int((totals + np.append(totals[1:], 0)).max())
    bases = np.where(np.arange(len(totals)) % 2, room - totals, 0)
    return starts[:-1] + np.repeat(bases - starts[level_starts[:-1]], np.diff(level_starts)), room


def _triangle(sides: HostArray) -> HostArray:
    return np.asarray(sides * (sides + 1) // 2)
