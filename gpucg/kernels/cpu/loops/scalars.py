"""Turning the threads' partial sums into the scalars of CG."""

from typing import Any

from gpucg.kernels.cpu.layout import SUM_ROWS
from gpucg.kernels.cpu.loops.simd import open_tile
from gpucg.kernels.scalar_rules import LIVE, TARGET, predict_column_scalars, update_column_scalars

_MARGIN = 0.99  # The test itself adds r·r up again, and may round otherwise.


def update_scalars(where: Any, table: Any, sums: Any, parts: int, stage: int, logging: int) -> None:
    tile = open_tile(where)
    k = tile.columns
    for column in range(tile.column, tile.column + tile.live):
        first = _collect(sums, parts, k, column)
        second = _collect(sums, parts, k, k + column)
        update_column_scalars(table, k, column, stage, first, second, logging)


def predict_scalars(where: Any, table: Any, sums: Any, parts: int, logging: int) -> None:
    tile = open_tile(where)
    k = tile.columns
    for column in range(tile.column, tile.column + tile.live):
        squared_norm = _collect(sums, parts, k, column)
        rho = _collect(sums, parts, k, k + column)
        curvature = _collect(sums, parts, k, 2 * k + column)
        mixed = _collect(sums, parts, k, 3 * k + column)
        second = _collect(sums, parts, k, 4 * k + column)
        predict_column_scalars(table, k, column, logging, squared_norm, rho, curvature, mixed, second)


def foresee_ending(where: Any, table: Any, sums: Any, parts: int, goes_on: Any) -> None:
    tile = open_tile(where)
    k = tile.columns
    for column in range(tile.column, tile.column + tile.live):
        squared_norm = _collect(sums, parts, k, column)
        _collect(sums, parts, k, k + column)
        is_met = squared_norm <= _MARGIN * table[TARGET * k + column]
        goes_on[column] = 0.0 if is_met else table[LIVE * k + column]


def _collect(sums: Any, parts: int, k: int, place: int) -> float:
    """Add up the threads' partial sums in a fixed order, and clear them."""
    total = 0.0
    for part in range(parts):
        total += sums[part * SUM_ROWS * k + place]
        sums[part * SUM_ROWS * k + place] = 0.0
    return total
