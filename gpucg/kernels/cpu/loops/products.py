"""Matrix products. `formats` describes how the sparse matrices are stored."""

from typing import Any

from gpucg.kernels.cpu.loops.simd import (
    add_to_sums,
    fetch,
    gather,
    load,
    load_inside,
    open_tile,
    per_column,
    store,
    store_total,
    stretch,
    weighted,
    zeros,
)

_STRETCH = 1024
# So many bytes ahead are prefetched. The hardware follows neither a slow loop of gathers nor many diagonals.
_AHEAD = 2048
_AHEAD_IN_DIAGONAL = 512
_ROWS_PER_FETCH = 8


def sparse(
    where: Any,
    starts: Any,
    values: Any,
    indices: Any,
    offsets: Any,
    diagonals: int,
    rows: int,
    v: Any,
    out: Any,
    rhs: Any,
    weights: Any,
    sums: Any,
) -> None:
    tile = open_tile(where)
    curvature = zeros(tile)
    for row in range(tile.start, tile.stop, tile.step):
        total = zeros(tile)
        if offsets is not None:
            for diagonal in range(diagonals):
                neighbour = load_inside(tile, v, row + offsets[diagonal], rows)
                total += weighted(tile, values, starts[diagonal] + row, neighbour)
                if tile.step > 1 or row % _ROWS_PER_FETCH == 0:
                    fetch(tile, values, starts[diagonal] + row, _AHEAD_IN_DIAGONAL)
        if indices is not None:
            entry = starts[row // tile.step]
            end = starts[row // tile.step + 1]
            other = zeros(tile)  # Two chains of additions hide their latency.
            fetch(tile, values, entry, _AHEAD)
            fetch(tile, indices, entry, _AHEAD)
            while entry + tile.step < end:
                total += weighted(tile, values, entry, gather(tile, v, indices, entry))
                entry += tile.step
                other += weighted(tile, values, entry, gather(tile, v, indices, entry))
                if tile.step > 1:
                    fetch(tile, values, entry, _AHEAD)
                    fetch(tile, indices, entry, _AHEAD)
                    fetch(tile, values, entry + tile.step, _AHEAD)
                    fetch(tile, indices, entry + tile.step, _AHEAD)
                entry += tile.step
            if entry < end:
                total += weighted(tile, values, entry, gather(tile, v, indices, entry))
            total += other
        if rhs is not None:
            total = load(tile, rhs, row) - total
        if weights is not None:
            total = load(tile, v, row) + weighted(tile, weights, row, total)
        store(tile, out, row, total)
        if sums is not None:
            curvature += load(tile, v, row) * total
    if sums is not None:
        add_to_sums(tile, sums, 0, curvature)


def sparse_stack(
    where: Any, indptr: Any, indices: Any, real: Any, imaginary: Any, i: Any,
    v: Any, out: Any, rhs: Any, sums: Any,
) -> None:  # fmt: skip
    """Each column has its own values, so all lanes share each index."""
    tile = open_tile(where)
    curvature = zeros(tile)
    for row in range(tile.start, tile.stop):
        total = turned = zeros(tile)
        for entry in range(indptr[row], indptr[row + 1]):
            neighbour = gather(tile, v, indices, entry)
            total += per_column(tile, real, entry) * neighbour
            if imaginary is not None:
                turned += per_column(tile, imaginary, entry) * neighbour
        if imaginary is not None:
            total += weighted(tile, i, 0, turned)
        if rhs is not None:
            total = load(tile, rhs, row) - total
        store(tile, out, row, total)
        if sums is not None:
            curvature += load(tile, v, row) * total
    if sums is not None:
        add_to_sums(tile, sums, 0, curvature)


def dense(where: Any, matrix: Any, n: int, v: Any, out: Any, base: Any) -> None:
    """out = base + matrix v. A few rows share each load of v, and all of them a stretch of it in cache."""
    tile = open_tile(where)
    last = tile.stop - 1
    for left in range(0, n, _STRETCH):
        for a in range(tile.start, tile.stop, tile.together):
            b = min(a + 1, last)
            c = min(a + tile.together - 1, last)
            first = second = third = zeros(tile)
            if left:
                first = load(tile, out, a)
                second = load(tile, out, b)
                third = load(tile, out, c)
            elif base is not None:
                first = load(tile, base, a)
                second = load(tile, base, b)
                third = load(tile, base, c)
            for j in range(left, min(left + _STRETCH, n)):
                lanes = load(tile, v, j)
                first += weighted(tile, matrix, a * n + j, lanes)
                second += weighted(tile, matrix, b * n + j, lanes)
                third += weighted(tile, matrix, c * n + j, lanes)
            store(tile, out, a, first)
            store(tile, out, b, second)
            if tile.together > 2:
                store(tile, out, c, third)


def stack(where: Any, matrices: Any, owners: Any, rows: int, v: Any, out: Any, buffer: Any) -> None:
    """Each column times its own dense matrix, four rows at a time so that they share each load."""
    tile = open_tile(where)
    columns = tile.columns
    copy = tile.thread * (rows + 16)
    last = tile.stop - 1
    whole = stretch(tile, rows)
    for column in range(tile.column, tile.column + tile.live):
        is_zero = True
        for row in range(rows):
            buffer[copy + row] = v[row * columns + column]
            is_zero &= buffer[copy + row] == 0
        length = 0 if is_zero else rows  # The direction of a finished system is zero.
        top = owners[column] * rows
        rest = length % whole.step
        for a in range(tile.start, tile.stop, 4):
            b = min(a + 1, last)
            c = min(a + 2, last)
            d = min(a + 3, last)
            starts = (top + a) * rows, (top + b) * rows, (top + c) * rows, (top + d) * rows
            totals = zeros(whole), zeros(whole), zeros(whole), zeros(whole)
            for entry in range(0, length - rest, whole.step):
                totals = _add_products(whole, totals, matrices, starts, entry, buffer, copy)
            if rest:
                totals = _add_products(
                    stretch(tile, rest), totals, matrices, starts, length - rest, buffer, copy
                )
            store_total(whole, out, a * columns + column, totals[0])
            store_total(whole, out, b * columns + column, totals[1])
            store_total(whole, out, c * columns + column, totals[2])
            store_total(whole, out, d * columns + column, totals[3])


def _add_products(tile: Any, totals: Any, matrices: Any, starts: Any, entry: int, v: Any, first: int) -> Any:
    lanes = load(tile, v, first + entry)
    fetch(tile, matrices, starts[0] + 4 * entry, 2 * _AHEAD)
    fetch(tile, matrices, starts[0] + 4 * entry + tile.step, 2 * _AHEAD)
    fetch(tile, matrices, starts[0] + 4 * entry + 2 * tile.step, 2 * _AHEAD)
    fetch(tile, matrices, starts[0] + 4 * entry + 3 * tile.step, 2 * _AHEAD)
    return (
        totals[0] + weighted(tile, matrices, starts[0] + entry, lanes),
        totals[1] + weighted(tile, matrices, starts[1] + entry, lanes),
        totals[2] + weighted(tile, matrices, starts[2] + entry, lanes),
        totals[3] + weighted(tile, matrices, starts[3] + entry, lanes),
    )
