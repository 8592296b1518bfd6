"""Loops over blocks. `protocol` documents what each computes.

An array that is None at the call is compiled out, along with the branch that tests for it.
"""

from typing import Any

from gpucg.kernels.cpu.loops.simd import (
    add_to_sums,
    larger,
    load,
    magnitude,
    open_tile,
    per_column,
    raise_maxima,
    store,
    times,
    weighted,
    zeros,
)
from gpucg.kernels.scalars import Row


def axpby(where: Any, out: Any, a: Any, x: Any, b: Any, y: Any) -> None:
    tile = open_tile(where)
    first = per_column(tile, a, 0)
    second = per_column(tile, b, 0)
    for row in range(tile.start, tile.stop, tile.step):
        store(tile, out, row, times(first, load(tile, x, row)) + times(second, load(tile, y, row)))


def scale_rows(where: Any, out: Any, weights: Any, v: Any) -> None:
    tile = open_tile(where)
    for row in range(tile.start, tile.stop, tile.step):
        store(tile, out, row, weighted(tile, weights, row, load(tile, v, row)))


def scale_entries(where: Any, out: Any, weights: Any, v: Any) -> None:
    tile = open_tile(where)
    if tile.step > 1:
        for row in range(tile.start, tile.stop, tile.step):
            store(tile, out, row, weighted(tile, weights, row, load(tile, v, row)))
    else:
        for row in range(tile.start, tile.stop):
            store(tile, out, row, per_column(tile, weights, row) * load(tile, v, row))


def dots(where: Any, x: Any, y: Any, z: Any, sums: Any) -> None:
    """x·y and x·z"""
    tile = open_tile(where)
    with_y = with_z = zeros(tile)
    for row in range(tile.start, tile.stop, tile.step):
        left = load(tile, x, row)
        with_y += left * load(tile, y, row)
        with_z += left * load(tile, z, row)
    add_to_sums(tile, sums, 0, with_y)
    add_to_sums(tile, sums, 1, with_z)


def pipelined_products(where: Any, r: Any, z: Any, p: Any, s: Any, t: Any, sums: Any) -> None:
    tile = open_tile(where)
    squared_norm = rho = curvature = mixed = second = zeros(tile)
    for row in range(tile.start, tile.stop, tile.step):
        residual = load(tile, r, row)
        steepest = load(tile, z, row)
        image = load(tile, s, row)
        squared_norm += residual * residual
        rho += residual * steepest
        curvature += image * load(tile, p, row)
        mixed += image * steepest
        second += image * load(tile, t, row)
    add_to_sums(tile, sums, 0, squared_norm)
    add_to_sums(tile, sums, 1, rho)
    add_to_sums(tile, sums, 2, curvature)
    add_to_sums(tile, sums, 3, mixed)
    add_to_sums(tile, sums, 4, second)


def max_abs(where: Any, x: Any, maxima: Any) -> None:
    tile = open_tile(where)
    peak = zeros(tile)
    for row in range(tile.start, tile.stop, tile.step):
        peak = larger(peak, magnitude(load(tile, x, row)))
    raise_maxima(tile, maxima, 0, peak)


def gradient_products(where: Any, new: Any, old: Any, direction: Any, sums: Any) -> None:
    tile = open_tile(where)
    new_new = new_old = new_slope = old_old = old_slope = dd = yy = peak = zeros(tile)
    for row in range(tile.start, tile.stop, tile.step):
        n = load(tile, new, row)
        o = load(tile, old, row)
        d = load(tile, direction, row)
        new_new += n * n
        new_old += n * o
        new_slope += n * d
        old_old += o * o
        old_slope += o * d
        dd += d * d
        yy += (n - o) * (n - o)
        peak = larger(peak, magnitude(n))
    add_to_sums(tile, sums, 0, new_new)
    add_to_sums(tile, sums, 1, new_old)
    add_to_sums(tile, sums, 2, new_slope)
    add_to_sums(tile, sums, 3, old_old)
    add_to_sums(tile, sums, 4, old_slope)
    add_to_sums(tile, sums, 5, dd)
    add_to_sums(tile, sums, 6, yy)
    raise_maxima(tile, sums, 7, peak)


def update_residual(where: Any, r: Any, q: Any, weights: Any, each: Any, table: Any, sums: Any) -> None:
    tile = open_tile(where)
    alpha = per_column(tile, table, Row.ALPHA)
    squared_norm = rho = zeros(tile)
    for row in range(tile.start, tile.stop, tile.step):
        residual = load(tile, r, row) - times(alpha, load(tile, q, row))
        store(tile, r, row, residual)
        squared_norm += residual * residual
        if weights is not None:
            rho += residual * weighted(tile, weights, row, residual)
        if each is not None:
            rho += residual * (per_column(tile, each, row) * residual)
    if weights is None and each is None:
        rho = squared_norm
    if sums is not None:
        add_to_sums(tile, sums, 0, squared_norm)
        add_to_sums(tile, sums, 1, rho)


def update_iterate(where: Any, x: Any, p: Any, z: Any, weights: Any, each: Any, table: Any) -> None:
    tile = open_tile(where)
    alpha = per_column(tile, table, Row.ALPHA)
    beta = per_column(tile, table, Row.BETA)
    live = per_column(tile, table, Row.LIVE)
    for row in range(tile.start, tile.stop, tile.step):
        direction = load(tile, p, row)
        steepest = load(tile, z, row)
        if weights is not None:
            steepest = weighted(tile, weights, row, steepest)
        if each is not None:
            steepest = per_column(tile, each, row) * steepest
        if x is not None:
            store(tile, x, row, load(tile, x, row) + times(alpha, direction))
        store(tile, p, row, times(live, steepest + beta * direction))
