"""The multifrontal Cholesky factorisation (Liu 1992).

A front's panel holds its columns of L, and its update matrix what it passes to its parent. Both are stored as
`panels` describes.
The rows of A are read as columns, so what is factorised is the complex conjugate of A.
Each front is lifted and seeded, as `factor.base.Lift` explains.
"""

from typing import Any, NamedTuple

from gpucg.kernels.cpu.loops.foreign import shifted
from gpucg.kernels.cpu.loops.panels import (
    LIFT,
    NEGLIGIBLE,
    SEED,
    ZERO,
    Blas,
    Matrix,
    factorise_panel,
    subtract_gram,
)
from gpucg.kernels.cpu.loops.simd import fetch, load, run_of, store

_ROWS_AHEAD = 4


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


def factorise(
    first_front: int, end_front: int, first_member: int, end_member: int, n: int, size: int,
    indptr: Any, indices: Any, data: Any, entry_step: int, member_step: int, scales: Any,
    order: Any, places: Any, pivot_starts: Any, row_starts: Any, rows: Any, child_starts: Any, children: Any,
    panel_starts: Any, update_starts: Any, gemm: int, herk: int, numbers: Any,
    local: Any, relative: Any, updates: Any, values: Any, pivots: Any,
) -> None:  # fmt: skip
    """Factorise these fronts in these matrices of a stack. Each matrix has `size` values and `n` pivots.

    A dense matrix has no `indices`, and is eliminated in its own order.
    """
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
            number_rows(fronts, front)

            seed = numbers[SEED]
            for entry in range(width * height):
                panel[entry] = seed
            for unknown in range(first, first + width):
                column = shifted(panel, (unknown - first) * height)
                own_scale = scale[unknown]
                if indices is None:
                    whole_row = shifted(entries, unknown * n * entry_step)
                    for other in range(unknown, n):
                        scaled = whole_row[other * entry_step] * own_scale * scale[other]
                        column[other - first] += scaled * (lift * lift)
                else:
                    if unknown + 2 * _ROWS_AHEAD < n:
                        _fetch_row(indptr, indices, entries, entry_step, shifted(order, unknown))
                    row = order[unknown]
                    for entry in range(indptr[row], indptr[row + 1]):
                        other = places[indices[entry]]
                        if other >= unknown:
                            scaled = entries[entry * entry_step] * own_scale * scale[other]
                            column[local[other]] += scaled * (lift * lift)
            _add_children(fronts, front, panel, 0, width, height)

            factorise_panel(blas, panel, width, height, shifted(pivots, member * n + first))

            rest = height - width
            if rest:
                update = shifted(updates, update_starts[front])
                below = Matrix(shifted(panel, width), height)
                subtract_gram(blas, below, rest, rest, width, ZERO, Matrix(update, rest))
                _add_children(fronts, front, update, width, height, height)
            _lower_panel(panel, width, height, lift, numbers[NEGLIGIBLE].real)


def _fetch_row(indptr: Any, indices: Any, entries: Any, entry_step: int, order: Any) -> None:
    """The order of elimination jumps about in A."""
    run = run_of(entries, 0)
    fetch(run, indptr, order[2 * _ROWS_AHEAD], 0)
    row = order[_ROWS_AHEAD]
    for entry in range(indptr[row], indptr[row + 1] + run.step, run.step):
        fetch(run, indices, entry, 0)
        fetch(run, entries, entry * entry_step, 0)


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


def number_rows(fronts: Fronts, front: int) -> None:
    """Set `local`."""
    first = fronts.row_starts[front]
    for place in range(fronts.row_starts[front + 1] - first):
        fronts.local[fronts.rows[first + place]] = place


def place_child(fronts: Fronts, child: int, low: int) -> int:
    """Set `relative`, counting from the front's row `low`, and return the rows of the update matrix."""
    first = fronts.row_starts[child] + fronts.pivot_starts[child + 1] - fronts.pivot_starts[child]
    size = int(fronts.row_starts[child + 1] - first)
    for row in range(size):
        fronts.relative[row] = fronts.local[fronts.rows[first + row]] - low
    return size


def _add_children(fronts: Fronts, front: int, target: Any, low: int, high: int, height: int) -> None:
    """Add what the children pass up to the front's columns from `low` to `high`, from row `low` down."""
    relative = fronts.relative
    for index in range(fronts.child_starts[front], fronts.child_starts[front + 1]):
        child = fronts.children[index]
        size = place_child(fronts, child, low)
        for column in range(size):
            if 0 <= relative[column] < high - low:
                source = shifted(fronts.updates, fronts.update_starts[child] + column * size)
                destination = shifted(target, relative[column] * (height - low))
                _add_scattered(destination, relative, source, column, size)


def _add_scattered(target: Any, places: Any, source: Any, first: int, end: int) -> None:
    """The places ascend, and those of a large front mostly follow each other."""
    run = run_of(target, run_of(target, 0).step)
    while first + run.step <= end:
        place = places[first]
        if places[first + run.step - 1] == place + run.step - 1:
            store(run, target, place, load(run, target, place) + load(run, source, first))
        else:
            for row in range(first, first + run.step):
                target[places[row]] += source[row]
        first += run.step
    for row in range(first, end):
        target[places[row]] += source[row]
