"""Block CG's Gram matrices, for real numbers, and the entry points of its team programs."""

from typing import Any

from gpucg.kernels.cpu.loops.simd import load, open_tile, store, weighted
from gpucg.kernels.rowwise.block_cg import normalise as team_normalise
from gpucg.kernels.rowwise.block_cg import step_lengths as team_step_lengths


def gram(where: Any, x: Any, y: Any, partials: Any) -> None:
    """Add xᵀ y to this part's sums."""
    tile = open_tile(where)
    k = tile.columns
    top = tile.part * tile.columns
    for a in range(0, k, tile.together):
        b = min(a + 1, k - 1)
        c = min(a + 2, k - 1)
        first = load(tile, partials, top + a)
        second = load(tile, partials, top + b)
        third = load(tile, partials, top + c)
        for row in range(tile.start, tile.stop):
            lanes = load(tile, y, row)
            first += weighted(tile, x, row * k + a, lanes)
            second += weighted(tile, x, row * k + b, lanes)
            third += weighted(tile, x, row * k + c, lanes)
        store(tile, partials, top + a, first)
        store(tile, partials, top + b, second)
        if tile.together > 2:
            store(tile, partials, top + c, third)


def step_lengths(
    where: Any,
    k: int,
    parts: int,
    partials: Any,
    tolerance: Any,
    work: Any,
    scales: Any,
    out: Any,
    table: Any,
) -> None:
    team_step_lengths(k, parts, partials, tolerance[0], work, scales, out, table)


def normalise(
    where: Any, k: int, parts: int, partials: Any, tolerance: Any, work: Any, scales: Any, out: Any,
    table: Any, logging: int,
) -> None:  # fmt: skip
    team_normalise(k, parts, partials, tolerance[0], work, scales, out, table, logging)
