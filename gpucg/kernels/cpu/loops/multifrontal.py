"""The multifrontal Cholesky factorisation (Liu 1992), with BLAS for the dense products.

A front's panel holds its columns of L, and its update matrix what it passes to its parent. Both are stored by
columns, and only their lower triangles mean anything. The diagonal of L is stored as its reciprocal.
The rows of A are read as columns, so what is factorised is the complex conjugate of A.
Each front is lifted and seeded, as `factor.base.Lift` explains.
"""

import math
from typing import Any, NamedTuple

from gpucg.kernels.cpu.layout import Number
from gpucg.kernels.cpu.loops.foreign import call_fortran, shifted

MINUS_ONE, ZERO, ONE, NULL_PIVOT, LIFT, SEED, NEGLIGIBLE = map(int, Number)
_BLOCK = 8  # BLAS gains nothing on fewer columns than this.
_LOWER, _AS_IT_IS, _ADJOINT = map(ord, "LNC")


class Fronts(NamedTuple):
    pivot_starts: Any
    row_starts: Any
    rows: Any
    child_starts: Any
    children: Any
    update_starts: Any
    updates: Any
    local: Any  # The place of each unknown among the rows of the present front.
    relative: Any  # The same for the rows of a child's update matrix.


class Blas(NamedTuple):
    gemm: int
    herk: int
    numbers: Any


def factorise(
    first_front: int, end_front: int, first_member: int, end_member: int, n: int, size: int,
    indptr: Any, indices: Any, data: Any, entry_step: int, member_step: int, scales: Any,
    order: Any, places: Any, pivot_starts: Any, row_starts: Any, rows: Any, child_starts: Any, children: Any,
    panel_starts: Any, update_starts: Any, gemm: int, herk: int, numbers: Any,
    local: Any, relative: Any, updates: Any, values: Any, pivots: Any,
) -> None:  # fmt: skip
    """Factorise these fronts in these matrices of a stack. Each matrix has `size` values and `n` pivots."""
    fronts = Fronts(
        pivot_starts, row_starts, rows, child_starts, children, update_starts, updates, local, relative
    )
    blas = Blas(gemm, herk, numbers)
    lift = numbers[LIFT].real
    for member in range(first_member, end_member):
        entries = shifted(data, member * member_step)
        scale = shifted(scales, member * n)
        for front in range(first_front, end_front):
            first = pivot_starts[front]
            width = pivot_starts[front + 1] - first
            height = row_starts[front + 1] - row_starts[front]
            panel = shifted(values, member * size + panel_starts[front])
            for place in range(height):
                local[rows[row_starts[front] + place]] = place

            seed = numbers[SEED]
            for entry in range(width * height):
                panel[entry] = seed
            for unknown in range(first, first + width):
                column = shifted(panel, (unknown - first) * height)
                row = order[unknown]
                for entry in range(indptr[row], indptr[row + 1]):
                    other = places[indices[entry]]
                    if other >= unknown:
                        scaled = entries[entry * entry_step] * scale[unknown] * scale[other]
                        column[local[other]] += scaled * (lift * lift)
            _add_children(fronts, front, panel, 0, width, height)

            _factorise_panel(blas, panel, width, height, shifted(pivots, member * n + first))

            rest = height - width
            if rest:
                update = shifted(updates, update_starts[front])
                _subtract_gram(blas, shifted(panel, width), height, rest, width, ZERO, update, rest)
                _add_children(fronts, front, update, width, height, height)
            _lower_panel(panel, width, height, lift, numbers[NEGLIGIBLE].real)


def _lower_panel(panel: Any, width: int, height: int, lift: float, negligible: float) -> None:
    """Undo the lift, and remove what the seed has left."""
    threshold = negligible * lift
    drop = 1 / lift
    for column in range(width):
        target = shifted(panel, column * height + column)
        reciprocal = target[0] * lift
        for row in range(height - column):
            entry = target[row]
            target[row] = 0 if abs(entry.real) + abs(entry.imag) <= threshold else entry * drop
        target[0] = reciprocal


def _add_children(fronts: Fronts, front: int, target: Any, low: int, high: int, height: int) -> None:
    """Add what the children pass up to the front's columns from `low` to `high`, from row `low` down."""
    relative = fronts.relative
    for index in range(fronts.child_starts[front], fronts.child_starts[front + 1]):
        child = fronts.children[index]
        first_row = fronts.row_starts[child] + fronts.pivot_starts[child + 1] - fronts.pivot_starts[child]
        size = fronts.row_starts[child + 1] - first_row
        for row in range(size):
            relative[row] = fronts.local[fronts.rows[first_row + row]] - low
        for column in range(size):
            if 0 <= relative[column] < high - low:
                source = shifted(fronts.updates, fronts.update_starts[child] + column * size)
                destination = shifted(target, relative[column] * (height - low))
                for row in range(column, size):
                    destination[relative[row]] += source[row]


def _factorise_panel(blas: Blas, panel: Any, width: int, height: int, pivots: Any) -> None:
    """The recursive algorithm, which halves the columns, written as a loop over its smallest blocks."""
    for start in range(0, width, _BLOCK):
        end = min(start + _BLOCK, width)
        for column in range(start, end):
            _eliminate(panel, start, column, height, blas.numbers, pivots)
        if end == width:
            return
        # The columns that are done form a left half of this size, which now updates its right half.
        half = end & -end
        columns = min(half, width - end)
        below = height - end - columns
        left = shifted(panel, (end - half) * height + end)
        right = shifted(panel, end * height + end)
        _subtract_gram(blas, left, height, columns, half, ONE, right, height)
        if below:
            minus_one = shifted(blas.numbers, MINUS_ONE)
            one = shifted(blas.numbers, ONE)
            left_below = shifted(left, columns)
            right_below = shifted(right, columns)
            call_fortran(
                blas.gemm,
                (_AS_IT_IS, _ADJOINT, below, columns, half, minus_one, left_below, height, left, height,
                 one, right_below, height),
            )  # fmt: skip


def _eliminate(panel: Any, start: int, column: int, height: int, numbers: Any, pivots: Any) -> None:
    """Finish a column, which lacks only the updates from those since `start`."""
    target = shifted(panel, column * height)
    for earlier in range(start, column):
        source = shifted(panel, earlier * height)
        factor = source[column].conjugate()
        for row in range(column, height):
            target[row] -= factor * source[row]
    lift = numbers[LIFT].real
    pivot = target[column].real / (lift * lift)
    pivots[column] = pivot
    target[column] = 1 / (lift * math.sqrt(pivot) if pivot > numbers[NULL_PIVOT].real else lift)
    reciprocal = target[column].real
    for row in range(column + 1, height):
        target[row] *= reciprocal


def _subtract_gram(
    blas: Blas,
    source: Any,
    source_step: int,
    rows: int,
    columns: int,
    kept: int,
    target: Any,
    target_step: int,
) -> None:
    """target = numbers[kept] target − source sourceᴴ"""
    alpha = shifted(blas.numbers, MINUS_ONE)
    beta = shifted(blas.numbers, kept)
    call_fortran(
        blas.herk, (_LOWER, _AS_IT_IS, rows, columns, alpha, source, source_step, beta, target, target_step)
    )
