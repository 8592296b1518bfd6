"""The dense Cholesky factorisation of a front's panel. All matrices are stored by columns.

Only lower triangles mean anything, and the diagonal of L is stored as its reciprocal.
"""

import math
from typing import Any, NamedTuple

from gpucg.kernels.cpu.layout import Number
from gpucg.kernels.cpu.loops.foreign import call_fortran, shifted
from gpucg.kernels.cpu.loops.simd import conjugate, load, run_of, store, weighted, zeros

MINUS_ONE, ZERO, ONE, NULL_PIVOT, LIFT, SEED, NEGLIGIBLE = map(int, Number)
_TOGETHER = 4  # The sums for so many columns fit in AVX2's registers.
_LEAF = 32  # A product of fewer terms does not repay the copies that BLAS makes of its factors,
_IN_CACHE = 6000  # and neither does one whose factor has fewer entries than this.
_LOWER, _AS_IT_IS, _ADJOINT = map(ord, "LNC")


class Blas(NamedTuple):
    gemm: int
    herk: int
    numbers: Any


class Matrix(NamedTuple):
    entries: Any
    step: int  # From one column to the next.


def factorise_panel(blas: Blas, panel: Any, width: int, height: int, pivots: Any) -> None:
    """The recursive algorithm, which halves the columns, written as a loop. Within a leaf it looks left."""
    for start in range(0, width, _TOGETHER):
        end = min(start + _TOGETHER, width)
        _eliminate(panel, start, end, height, blas.numbers, pivots)
        if end == width:
            return
        # The columns that are done form a left half of this size, which now updates its right half.
        done = end % _LEAF if end % _LEAF else end & -end
        columns = min(_TOGETHER if end % _LEAF else done, width - end)
        left = Matrix(shifted(panel, (end - done) * height + end), height)
        right = Matrix(shifted(panel, end * height + end), height)
        subtract_gram(blas, left, height - end, columns, done, ONE, right)


def _eliminate(panel: Any, start: int, end: int, height: int, numbers: Any, pivots: Any) -> None:
    """Finish these columns, which lack only the updates from each other."""
    lift = numbers[LIFT].real
    for column in range(start, end):
        target = shifted(panel, column * height)
        for earlier in range(start, column):
            source = shifted(panel, earlier * height)
            for row in range(column, end):
                target[row] -= source[column].conjugate() * source[row]
        pivot = target[column].real * (1 / (lift * lift))
        pivots[column] = pivot
        target[column] = 1 / (lift * math.sqrt(pivot) if pivot > numbers[NULL_PIVOT].real else lift)
        for row in range(column + 1, end):
            target[row] *= target[column].real
    step = run_of(panel, 0).step
    for row in range(end, height, step):
        run = run_of(panel, min(step, height - row))
        for column in range(start, end):
            total = conjugate(load(run, panel, column * height + row))
            for earlier in range(start, column):
                known = conjugate(load(run, panel, earlier * height + row))
                total = total - weighted(run, panel, earlier * height + column, known)
            total = weighted(run, panel, column * height + column, conjugate(total))
            store(run, panel, column * height + row, total)


def subtract_gram(
    blas: Blas, source: Matrix, rows: int, columns: int, terms: int, kept: int, target: Matrix
) -> None:
    """target = numbers[kept] target − source sourceᴴ, in so many columns. `kept` is ZERO or ONE."""
    if terms < _LEAF or rows * terms < _IN_CACHE:
        _subtract_in_registers(source, rows, columns, terms, kept == ONE, target)
        return
    alpha = shifted(blas.numbers, MINUS_ONE)
    beta = shifted(blas.numbers, kept)
    call_fortran(
        blas.herk,
        (_LOWER, _AS_IT_IS, columns, terms, alpha, source.entries, source.step, beta, target.entries,
         target.step),
    )  # fmt: skip
    if rows > columns:
        call_fortran(
            blas.gemm,
            (_AS_IT_IS, _ADJOINT, rows - columns, columns, terms, alpha, shifted(source.entries, columns),
             source.step, source.entries, source.step, beta, shifted(target.entries, columns), target.step),
        )  # fmt: skip


def _subtract_in_registers(
    source: Matrix, rows: int, columns: int, terms: int, keeps: bool, target: Matrix
) -> None:
    """The runs end at the last row, and may begin above the diagonal. So only one at the top needs a mask."""
    step = run_of(target.entries, 0).step
    whole = run_of(target.entries, step)
    for column in range(0, columns, _TOGETHER):
        last = min(column + _TOGETHER, columns) - 1
        end = rows
        while end > column and end >= step:
            end -= step
            _subtract_run(whole, source, terms, end, column, last, keeps, target)
        if end > column:
            _subtract_run(run_of(target.entries, end), source, terms, 0, column, last, keeps, target)


def _subtract_run(
    run: Any, source: Matrix, terms: int, row: int, a: int, d: int, keeps: bool, target: Matrix
) -> None:
    """It does the columns from a to d. If they are fewer than four, the last is done more than once."""
    b = min(a + 1, d)
    c = min(a + 2, d)
    out = shifted(target.entries, row)
    first = second = third = fourth = zeros(run)
    if keeps:
        first = conjugate(load(run, out, a * target.step))
        second = conjugate(load(run, out, b * target.step))
        third = conjugate(load(run, out, c * target.step))
        fourth = conjugate(load(run, out, d * target.step))
    for term in range(terms):
        column = shifted(source.entries, term * source.step)
        lanes = conjugate(load(run, column, row))
        first = first - weighted(run, column, a, lanes)
        second = second - weighted(run, column, b, lanes)
        third = third - weighted(run, column, c, lanes)
        fourth = fourth - weighted(run, column, d, lanes)
    store(run, out, a * target.step, conjugate(first))
    store(run, out, b * target.step, conjugate(second))
    store(run, out, c * target.step, conjugate(third))
    store(run, out, d * target.step, conjugate(fourth))
