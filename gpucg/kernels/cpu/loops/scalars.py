"""Turning the threads' partial sums into the scalars of CG."""

from typing import Any

from gpucg.kernels.cpu.layout import SUM_ROWS
from gpucg.kernels.cpu.loops.simd import open_tile
from gpucg.kernels.scalar_rules import update_column_scalars


def update_scalars(where: Any, table: Any, sums: Any, parts: int, stage: int, logging: int) -> None:
    """Add up the threads' partial sums in a fixed order, clear them, and update the table."""
    tile = open_tile(where)
    k = tile.columns
    for column in range(tile.column, tile.column + tile.live):
        first = second = 0.0
        for part in range(parts):
            slot = part * SUM_ROWS * k + column
            first, second = first + sums[slot], second + sums[slot + k]
            sums[slot] = sums[slot + k] = 0.0
        update_column_scalars(table, k, column, stage, first, second, logging)
