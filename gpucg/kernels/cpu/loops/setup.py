"""Loops that run once per matrix: inspection and renumbering."""

import math
from typing import Any

from gpucg.kernels.cpu.layout import Fault
from gpucg.kernels.cpu.loops.foreign import shifted
from gpucg.kernels.cpu.loops.simd import fetch, open_tile

_TRANSPOSE_BLOCK = 32
_PREFETCHED_ROWS = 128  # The next matrix of a stack is prefetched if it has no more rows.
_PER_LINE = 8  # Numbers in a cache line.
_ROWS_AHEAD = 6  # Where rows are visited in a scattered order, so many are prefetched.


def find_diagonal(
    where: Any, indptr: Any, indices: Any, data: Any, n: int, diagonal: Any, upper: Any, faults: Any
) -> None:
    """`upper` gets the position of each row's first entry on or above the diagonal."""
    tile = open_tile(where)
    for row in range(tile.start, tile.stop):
        first = indptr[row]
        end = indptr[row + 1]
        previous = -1
        outside = False
        disordered = False
        for entry in range(first, end):
            column = indices[entry]
            outside |= (column < 0) | (column >= n)
            disordered |= column <= previous
            first += column < row
            previous = column
        upper[row] = first
        if outside:
            faults[Fault.OUT_OF_BOUNDS.value] = 1
        elif disordered:
            faults[Fault.NOT_CANONICAL.value] = 1
        elif first < end and indices[first] == row:
            diagonal[row] = data[first].real


def _compare(entry: Any, mirror: Any, first: Any, second: Any, tolerance: Any, faults: Any) -> None:
    """As `inspection` does; `first` and `second` are the diagonal entries of the two rows."""
    if entry - mirror.conjugate() != 0:
        if not faults[Fault.NOT_EXACTLY_HERMITIAN.value]:  # Writing every time would bounce the cache line.
            faults[Fault.NOT_EXACTLY_HERMITIAN.value] = 1
        scale = max(math.sqrt(abs(first)) * math.sqrt(abs(second)), min(abs(entry), abs(mirror)))
        if abs(entry - mirror.conjugate()) > tolerance[0] * scale:
            faults[Fault.NOT_HERMITIAN.value] = 1


def compare_sparse(
    where: Any,
    indptr: Any,
    indices: Any,
    data: Any,
    n: int,
    diagonal: Any,
    upper: Any,
    tolerance: Any,
    faults: Any,
) -> None:
    """Going down the lower triangle meets each row's upper entries in order, so this needs no search."""
    tile = open_tile(where)
    for row in range(n):
        if row + 2 < n:
            _fetch_mirror_images(tile, indptr, indices, data, upper, row + 2)
        for entry in range(indptr[row], min(upper[row] + 1, indptr[row + 1])):
            column = indices[entry]
            if column > row:
                break
            position = upper[column]
            end = indptr[column + 1]
            mirror = 0.0
            while position < end and indices[position] <= row:
                if indices[position] == row:
                    mirror = data[position]
                else:
                    _compare(
                        data[position], 0.0, diagonal[column], diagonal[indices[position]], tolerance, faults
                    )
                position += 1
            upper[column] = position
            _compare(data[entry], mirror, diagonal[row], diagonal[column], tolerance, faults)
    for row in range(n):
        for entry in range(upper[row], indptr[row + 1]):
            _compare(data[entry], 0.0, diagonal[row], diagonal[indices[entry]], tolerance, faults)


def _fetch_mirror_images(tile: Any, indptr: Any, indices: Any, data: Any, upper: Any, row: int) -> None:
    """Unless the row starts where the one before it does, as in a stencil, they may be anywhere."""
    first = indptr[row]
    if first < upper[row] and abs(indices[first] - indices[indptr[row - 1]]) > _PER_LINE:
        for entry in range(first, upper[row]):
            fetch(tile, indices, upper[indices[entry]], 0)
            fetch(tile, data, upper[indices[entry]], 0)


def compare_dense(where: Any, stack: Any, n: int, tolerance: Any, faults: Any) -> None:
    """The tile's rows count through all the matrices of the stack. Blocks keep the mirror images in cache."""
    tile = open_tile(where)
    start = tile.start
    while start < tile.stop:
        top = start % n
        bottom = min(top + min(_TRANSPOSE_BLOCK, tile.stop - start), n)
        matrix = shifted(stack, (start - top) * n)
        for left in range(0, bottom, _TRANSPOSE_BLOCK):
            for row in range(top, bottom):
                for column in range(0, n if left == 0 and n <= _PREFETCHED_ROWS else 0, _PER_LINE):
                    fetch(tile, matrix, (n + row) * n + column, 0)
                for column in range(left, min(left + _TRANSPOSE_BLOCK, row + 1)):
                    entry = matrix[row * n + column]
                    mirror = matrix[column * n + row]
                    if entry != mirror.conjugate():
                        _compare(
                            entry, mirror, matrix[row * (n + 1)], matrix[column * (n + 1)], tolerance, faults
                        )
        start += bottom - top


def search_by_breadth(where: Any, indptr: Any, indices: Any, n: int, order: Any, numbers: Any) -> None:
    """Cuthill and McKee's numbering, unsorted. `numbers` starts at −1, and `order` has a spare place."""
    tile = open_tile(where)
    count = seed = 0
    for position in range(n):
        if position + 2 * _ROWS_AHEAD < count:
            _fetch_row(tile, indptr, indices, order, position)
        if position == count:
            while numbers[seed] >= 0:
                seed += 1
            order[count] = seed
            numbers[seed] = count
            count += 1
        for entry in range(indptr[order[position]], indptr[order[position] + 1]):
            column = indices[entry]
            is_new = numbers[column] < 0
            order[count] = column
            numbers[column] += (count + 1) * is_new
            count += is_new


def permute(
    where: Any,
    indptr: Any,
    indices: Any,
    data: Any,
    order: Any,
    numbers: Any,
    starts: Any,
    columns: Any,
    values: Any,
) -> None:
    tile = open_tile(where)
    for row in range(tile.start, tile.stop):
        if row + 2 * _ROWS_AHEAD < tile.stop:
            _fetch_row(tile, indptr, indices, order, row)
            _fetch_row(tile, indptr, data, order, row)
        shift = indptr[order[row]] - starts[row]
        for place in range(starts[row], starts[row + 1]):
            columns[place] = numbers[indices[place + shift]]
            values[place] = data[place + shift]


def _fetch_row(tile: Any, indptr: Any, entries: Any, order: Any, position: int) -> None:
    fetch(tile, indptr, order[position + 2 * _ROWS_AHEAD], 0)
    start = indptr[order[position + _ROWS_AHEAD]]
    fetch(tile, entries, start, 0)
    fetch(tile, entries, start, 64)
