"""Products with a few real vectors of n entries, which are the rows of `basis`."""

from typing import Any

from gpucg.kernels.cpu.layout import SUM_ROWS
from gpucg.kernels.cpu.loops.simd import add_to_sums, load, open_tile, per_column, store, weighted, zeros


def inner_products(where: Any, basis: Any, count: int, n: int, v: Any, sums: Any) -> None:
    """There are at most `SUM_ROWS` vectors."""
    tile = open_tile(where)
    for vector in range(count):
        total = zeros(tile)
        for row in range(tile.start, tile.stop, tile.step):
            total += weighted(tile, basis, vector * n + row, load(tile, v, row))
        add_to_sums(tile, sums, vector, total)


def collect(where: Any, count: int, k: int, parts: int, sums: Any, out: Any) -> None:
    """Add up the parts' sums, and clear them for the next replay."""
    for entry in range(count * k):
        total = 0.0
        for part in range(parts):
            total += sums[part * SUM_ROWS * k + entry]
            sums[part * SUM_ROWS * k + entry] = 0.0
        out[entry] = total


def add_combinations(where: Any, out: Any, basis: Any, count: int, n: int, coefficients: Any) -> None:
    tile = open_tile(where)
    for vector in range(count):
        factor = per_column(tile, coefficients, vector)
        for row in range(tile.start, tile.stop, tile.step):
            store(tile, out, row, load(tile, out, row) + weighted(tile, basis, vector * n + row, factor))
