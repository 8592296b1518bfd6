"""Block CG, for real numbers. `protocol.BlockSteps` says what these compute.

The k × k matrices lie one after another in `work`, and are named by where they start.
"""

import math
from typing import Any

from gpucg.kernels.cpu.loops.simd import load, open_tile, store, weighted
from gpucg.kernels.scalar_rules import CURVATURE, LIVE, RESIDUAL, update_column_scalars


def gram(where: Any, x: Any, y: Any, partials: Any) -> None:
    """Add xᵀ y to this part's sums."""
    tile = open_tile(where)
    k, top = tile.columns, tile.part * tile.columns
    for a in range(0, k, tile.together):
        b, c = min(a + 1, k - 1), min(a + 2, k - 1)
        first, second, third = (
            load(tile, partials, top + a),
            load(tile, partials, top + b),
            load(tile, partials, top + c),
        )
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
    where: Any, partials: Any, parts: int, tolerance: Any, work: Any, out: Any, table: Any, logging: int
) -> None:
    k = open_tile(where).columns
    C, G, F, E = 0, k * k, 2 * k * k, 3 * k * k
    _collect(partials, 0, parts, work, G, k)
    is_definite = _factor(work, G, F, E, k, tolerance[0])
    _transpose(work, E, F, k)
    _multiply(work, F, E, G, k)
    _multiply(work, G, C, F, k)
    for j in range(k):
        update_column_scalars(table, k, j, CURVATURE, 1.0 * is_definite, 0.0, logging)
        for at in range(j, k * k, k):
            out[at], out[k * k + at] = -work[G + at], work[F + at] if table[LIVE * k + j] else 0.0


def normalise(
    where: Any, partials: Any, parts: int, tolerance: Any, work: Any, out: Any, table: Any, logging: int
) -> None:
    k = open_tile(where).columns
    C, G, F, E, weighted = 0, k * k, 2 * k * k, 3 * k * k, 4 * k * k
    _collect(partials, parts * k * k, parts, work, G, k)
    _multiply(work, G, C, weighted, k)
    _collect(partials, 0, parts, work, G, k)
    _factor(work, G, F, E, k, tolerance[0])
    _multiply(work, F, C, G, k)
    for j in range(k):
        squared_norm = rho = 0.0
        for i in range(k):
            at = i * k + j
            squared_norm, rho = (
                squared_norm + work[C + at] * work[weighted + at],
                rho + work[G + at] * work[G + at],
            )
            work[C + at], out[at], out[k * k + at] = work[G + at], work[E + j * k + i], work[F + j * k + i]
        update_column_scalars(table, k, j, RESIDUAL, abs(squared_norm), rho, logging)


def _collect(partials: Any, first: int, parts: int, work: Any, out: int, k: int) -> None:
    for at in range(k * k):
        total = 0.0
        for slot in range(first + at, first + parts * k * k, k * k):
            total, partials[slot] = total + partials[slot], 0.0
        work[out + at] = total


def _transpose(work: Any, matrix: int, out: int, k: int) -> None:
    for i in range(k):
        for j in range(k):
            work[out + i * k + j] = work[matrix + j * k + i]


def _add_row(work: Any, out: int, factor: float, row: int, k: int) -> None:
    for j in range(k):
        work[out + j] += factor * work[row + j]


def _multiply(work: Any, left: int, right: int, out: int, k: int) -> None:
    for at in range(k * k):
        work[out + at] = 0.0
    for i in range(k):
        for m in range(k):
            if work[left + i * k + m] != 0:
                _add_row(work, out + i * k, work[left + i * k + m], right + m * k, k)


def _factor(work: Any, G: int, F: int, E: int, k: int, tolerance: float) -> bool:
    """Cholesky with pivots: G = Fᵀ F and F Eᵀ = I, but for the dependent directions. Is G definite?"""
    scales, top, least, rank = (
        5 * k * k,
        0.0,
        0.0,
        0,
    )  # A direction that has been a pivot gets a negative scale.
    for j in range(k):
        top = max(top, abs(work[G + j * k + j]))
    for i in range(k):
        work[scales + i] = max(tolerance * top, abs(work[G + i * k + i]))
        for j in range(k):
            work[F + i * k + j], work[E + i * k + j] = 0.0, 1.0 * (i == j)
    while True:
        p, most = -1, tolerance
        for j in range(k):
            share = work[G + j * k + j] / work[scales + j] if work[scales + j] > 0 else 0.0
            p, most, least = j if share > most else p, max(most, share), min(least, share)
        if p < 0:
            break
        root = math.sqrt(work[G + p * k + p])
        for j in range(k):
            work[F + p * k + j] = work[G + p * k + j] / root if work[scales + j] >= 0 else 0.0
            work[E + p * k + j] /= root
        work[scales + p], rank = -1.0, rank + 1
        for i in range(k):
            if work[scales + i] >= 0:
                _add_row(work, G + i * k, -work[F + p * k + i], F + p * k, k)
                _add_row(work, E + i * k, -work[F + p * k + i], E + p * k, k)
    for i in range(k):
        for j in range(k if work[scales + i] >= 0 else 0):
            work[E + i * k + j] = 0.0
    return rank > 0 and least > -math.sqrt(tolerance)
