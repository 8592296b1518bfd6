"""Loops that run once per matrix: inspection and renumbering."""

import math
from typing import Any

from gpucg.kernels.cpu.layout import Fault
from gpucg.kernels.cpu.loops.simd import open_tile

_TRANSPOSE_BLOCK = 32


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
    for row in range(n):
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


def compare_dense(where: Any, stack: Any, n: int, tolerance: Any, faults: Any) -> None:
    """The tile's rows count through all the matrices of the stack."""
    tile = open_tile(where)
    for block in range(0, n, _TRANSPOSE_BLOCK):  # Keeps the mirror images in cache.
        row = tile.start % n
        for stacked_row in range(tile.start, tile.stop):
            corner = (stacked_row - row) * n
            for column in range(block, min(block + _TRANSPOSE_BLOCK, row + 1)):
                entry = stack[corner + row * n + column]
                mirror = stack[corner + column * n + row]
                if entry != mirror.conjugate():
                    first = stack[corner + row * (n + 1)]
                    second = stack[corner + column * (n + 1)]
                    _compare(entry, mirror, first, second, tolerance, faults)
            row = row + 1 if row + 1 < n else 0


def search_by_breadth(where: Any, indptr: Any, indices: Any, n: int, order: Any, numbers: Any) -> None:
    """Cuthill and McKee's numbering, unsorted. `numbers` starts at −1, and `order` has a spare place."""
    count = seed = 0
    for position in range(n):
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
        shift = indptr[order[row]] - starts[row]
        for place in range(starts[row], starts[row + 1]):
            columns[place] = numbers[indices[place + shift]]
            values[place] = data[place + shift]
