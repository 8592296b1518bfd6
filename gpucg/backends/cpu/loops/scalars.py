"""Turning the threads' partial sums into the scalars of CG."""

from typing import Any

from numba import njit

from gpucg.backends.cpu import settling
from gpucg.backends.cpu.layout import SUM_ROWS
from gpucg.backends.cpu.loops.simd import open_tile

_settle_column = njit(inline="always")(settling.settle_column)


def settle(where: Any, table: Any, sums: Any, parts: int, stage: int, logging: int) -> None:
    """Add up the threads' partial sums in a fixed order, clear them, and update the table."""
    tile = open_tile(where)
    k = tile.columns
    for column in range(tile.column, tile.column + tile.live):
        first = second = 0.0
        for part in range(parts):
            slot = part * SUM_ROWS * k + column
            first, second = first + sums[slot], second + sums[slot + k]
            sums[slot] = sums[slot + k] = 0.0
        _settle_column(table, k, column, stage, first, second, logging)
