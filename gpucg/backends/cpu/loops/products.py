"""Matrix products. `formats` describes how the sparse matrices are stored."""

from typing import Any

from numba import njit

from gpucg.backends.cpu.loops.simd import (
    add_to_sums,
    gather,
    load,
    load_inside,
    open_tile,
    store,
    weighted,
    zeros,
)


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
        if indices is not None:
            entry, end = starts[row // tile.step], starts[row // tile.step + 1]
            other = zeros(tile)  # Two chains of additions hide their latency.
            while entry + tile.step < end:
                total += weighted(tile, values, entry, gather(tile, v, indices, entry))
                entry += tile.step
                other += weighted(tile, values, entry, gather(tile, v, indices, entry))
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


def stack(where: Any, matrices: Any, owners: Any, rows: int, v: Any, out: Any, buffer: Any) -> None:
    """Each column times its own dense matrix, four rows at a time so that they share each load."""
    tile = open_tile(where)
    columns, copy = tile.columns, tile.part * (rows + 16)
    for column in range(tile.column, tile.column + tile.live):
        is_zero = True
        for row in range(rows):
            buffer[copy + row] = v[row * columns + column]
            is_zero &= buffer[copy + row] == 0
        length = 0 if is_zero else rows  # The direction of a finished system is zero.
        last = tile.stop - 1
        for row in range(tile.start, tile.stop, 4):
            four = row, min(row + 1, last), min(row + 2, last), min(row + 3, last)
            first = owners[column] * rows
            totals = four_dots(
                matrices,
                (first + four[0]) * rows,
                (first + four[1]) * rows,
                (first + four[2]) * rows,
                (first + four[3]) * rows,
                buffer,
                copy,
                length,
            )
            for index in range(4):
                out[four[index] * columns + column] = totals[index]


@njit(fastmath={"contract", "reassoc"}, error_model="numpy", no_cpython_wrapper=True)
def four_dots(matrices: Any, a: int, b: int, c: int, d: int, v: Any, start: int, length: int) -> Any:
    """Reassociation lets LLVM vectorise these sums; their order is still fixed at compile time."""
    first = second = third = fourth = v[start] - v[start]
    for entry in range(length):
        value = v[start + entry]
        first += matrices[a + entry] * value
        second += matrices[b + entry] * value
        third += matrices[c + entry] * value
        fourth += matrices[d + entry] * value
    return first, second, third, fourth
