"""Forward and backward substitution with the factor that `multifrontal` makes.

That is the factor L of A's conjugate, so A x = b is solved as L y = conj(b) and Lᵀ x = conj(y).
Each part of the fronts has its own copy of the unknowns at the top of the tree, after the last row of y.
"""

from typing import Any

from gpucg.kernels.cpu.layout import ROW_ALIGNMENT, Sweep
from gpucg.kernels.cpu.loops.foreign import shifted
from gpucg.kernels.cpu.loops.simd import conjugate, fetch, gather, load, open_tile, store, weighted, zeros

FORWARD, BACKWARD = map(int, Sweep)
_TOGETHER = 3  # So many pivots share each visit to a row of y, and still fit in AVX2's registers.
_AHEAD = 2048  # Bytes. The next pivots are prefetched, as the hardware loses track of short columns.


def substitute(
    where: Any, sweeps: int, first_part: int, parts: int,
    part_starts: Any, pivot_starts: Any, row_starts: Any, rows: Any, panel_starts: Any, order: Any,
    owners: Any, size: int, all_values: Any, all_scales: Any, v: Any, y: Any, out: Any,
) -> None:  # fmt: skip
    """Each ROW_ALIGNMENT rows of the launch stand for one part. The tree's top is part number `parts`."""
    tile = open_tile(where)
    top = pivot_starts[part_starts[parts]]
    n = pivot_starts[part_starts[parts + 1]]
    values = shifted(all_values, owners[tile.column] * size)
    scales = shifted(all_scales, owners[tile.column] * n)
    for part in range(first_part + tile.start // ROW_ALIGNMENT, first_part + tile.stop // ROW_ALIGNMENT):
        first_front = part_starts[part]
        end_front = part_starts[part + 1]
        if sweeps & FORWARD:
            shift = (part + 1) * (n - top) if part < parts else 0
            for unknown in range(top, n):
                total = zeros(tile)
                for other in range(1, 1 if shift else parts + 1):
                    total += load(tile, y, unknown + other * (n - top))
                store(tile, y, unknown + shift, total)
            for unknown in range(pivot_starts[first_front], pivot_starts[end_front]):
                total = weighted(tile, scales, unknown, conjugate(gather(tile, v, order, unknown)))
                if unknown >= top:
                    total += load(tile, y, unknown)
                store(tile, y, unknown, total)
            for front in range(first_front, end_front):
                width = pivot_starts[front + 1] - pivot_starts[front]
                height = row_starts[front + 1] - row_starts[front]
                panel = shifted(values, panel_starts[front])
                _forward(tile, panel, shifted(rows, row_starts[front]), width, height, y, top, shift)
        if sweeps & BACKWARD:
            for front in range(end_front - 1, first_front - 1, -1):
                width = pivot_starts[front + 1] - pivot_starts[front]
                height = row_starts[front + 1] - row_starts[front]
                panel = shifted(values, panel_starts[front])
                _backward(tile, panel, shifted(rows, row_starts[front]), width, height, y)
            for unknown in range(pivot_starts[first_front], pivot_starts[end_front]):
                store(tile, out, order[unknown], weighted(tile, scales, unknown, load(tile, y, unknown)))


def _forward(tile: Any, panel: Any, rows: Any, width: int, height: int, y: Any, top: int, shift: int) -> None:
    """What it subtracts from the unknowns from `top` on goes to their copies, `shift` rows further."""
    for start in range(0, width, _TOGETHER):
        last = min(start + _TOGETHER, width) - 1
        a = shifted(panel, start * height)
        b = shifted(panel, min(start + 1, last) * height)
        c = shifted(panel, last * height)
        unknown = rows[start]
        first = weighted(tile, a, start, load(tile, y, unknown))
        second = zeros(tile)
        third = zeros(tile)
        store(tile, y, unknown, conjugate(first))
        if last > start:
            second = load(tile, y, unknown + 1) - weighted(tile, a, start + 1, first)
            second = weighted(tile, b, start + 1, second)
            store(tile, y, unknown + 1, conjugate(second))
        if last > start + 1:
            third = (
                load(tile, y, unknown + 2) - weighted(tile, a, last, first) - weighted(tile, b, last, second)
            )
            third = weighted(tile, c, last, third)
            store(tile, y, unknown + 2, conjugate(third))
        for place in range(last + 1, height):
            fetch(tile, c, height + _TOGETHER * place, _AHEAD)
            row = rows[place] + shift * (rows[place] >= top)
            total = load(tile, y, row) - weighted(tile, a, place, first)
            store(tile, y, row, total - weighted(tile, b, place, second) - weighted(tile, c, place, third))


def _backward(tile: Any, panel: Any, rows: Any, width: int, height: int, y: Any) -> None:
    for start in range((width - 1) // _TOGETHER * _TOGETHER, -1, -_TOGETHER):
        last = min(start + _TOGETHER, width) - 1
        a = shifted(panel, start * height)
        b = shifted(panel, min(start + 1, last) * height)
        c = shifted(panel, last * height)
        first = zeros(tile)
        second = zeros(tile)
        third = zeros(tile)
        for place in range(last + 1, height):
            fetch(tile, a, -_TOGETHER * (place - last), -_AHEAD)
            known = gather(tile, y, rows, place)
            first += weighted(tile, a, place, known)
            second += weighted(tile, b, place, known)
            third += weighted(tile, c, place, known)
        unknown = rows[start]
        if last > start + 1:
            known = weighted(tile, c, last, load(tile, y, unknown + 2) - third)
            store(tile, y, unknown + 2, known)
            first += weighted(tile, a, last, known)
            second += weighted(tile, b, last, known)
        if last > start:
            known = weighted(tile, b, start + 1, load(tile, y, unknown + 1) - second)
            store(tile, y, unknown + 1, known)
            first += weighted(tile, a, start + 1, known)
        store(tile, y, unknown, weighted(tile, a, start, load(tile, y, unknown) - first))


def substitute_in_band(
    where: Any, n: int, reach: int, band: Any, order: Any, scales: Any, reciprocals: Any,
    v: Any, y: Any, out: Any,
) -> None:  # fmt: skip
    """The same with LAPACK's band, which is the factor of A itself."""
    tile = open_tile(where)
    for row in range(n):
        total = weighted(tile, scales, row, gather(tile, v, order, row))
        for earlier in range(max(row - reach, 0), row):
            total = total - weighted(tile, band, earlier * reach + row, load(tile, y, earlier))
        store(tile, y, row, weighted(tile, reciprocals, row, total))
    for row in range(n - 1, -1, -1):  # From here on, y holds conjugates.
        total = conjugate(load(tile, y, row))
        for later in range(min(row + reach, n - 1), row, -1):
            total = total - weighted(tile, band, row * reach + later, load(tile, y, later))
        store(tile, y, row, weighted(tile, reciprocals, row, total))
    for row in range(n):  # Where the order is the natural one, y may be `out`.
        store(tile, out, order[row], weighted(tile, scales, row, conjugate(load(tile, y, row))))
