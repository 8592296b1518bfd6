"""Selected inversion of the factor that `multifrontal` makes, by the formulas of `factor.inversion`.

The inverse has panels like the factor's. A front's update matrix holds its Z_II, from its parent.
"""

from typing import Any, NamedTuple

from gpucg.kernels.cpu.loops.foreign import call_fortran, shifted
from gpucg.kernels.cpu.loops.multifrontal import Fronts, number_rows, place_child
from gpucg.kernels.cpu.loops.panels import MINUS_ONE, NEGLIGIBLE, ONE, ZERO

_LEFT, _RIGHT, _LOWER, _AS_IT_IS, _ADJOINT = map(ord, "LRLNC")


class Routines(NamedTuple):
    gemm: int
    hemm: int
    trsm: int
    potri: int
    numbers: Any


def invert(
    first_front: int, end_front: int, first_member: int, end_member: int, size: int,
    pivot_starts: Any, row_starts: Any, rows: Any, child_starts: Any, children: Any,
    panel_starts: Any, update_starts: Any, gemm: int, hemm: int, trsm: int, potri: int, numbers: Any,
    local: Any, relative: Any, updates: Any, U: Any, values: Any, inverse: Any,
) -> None:  # fmt: skip
    """Invert these fronts, from the last to the first, in these matrices of a stack."""
    fronts = Fronts(
        pivot_starts, row_starts, rows, child_starts, children, update_starts, updates, local, relative
    )
    routines = Routines(gemm, hemm, trsm, potri, numbers)
    negligible = numbers[NEGLIGIBLE].real
    for member in range(first_member, end_member):
        for front in range(end_front - 1, first_front - 1, -1):
            width = pivot_starts[front + 1] - pivot_starts[front]
            height = row_starts[front + 1] - row_starts[front]
            panel = shifted(inverse, member * size + panel_starts[front])
            Z_II = shifted(updates, update_starts[front])
            if width:
                L = shifted(values, member * size + panel_starts[front])
                _copy_factor(L, panel, U, width, height, negligible)
                _invert_panel(routines, panel, U, Z_II, width, height, negligible)
            _hand_to_children(fronts, front, panel, Z_II, width, height)


def _cleaned(entry: Any, negligible: float) -> Any:
    return entry - entry if abs(entry.real) + abs(entry.imag) <= negligible else entry


def _clean(entries: Any, count: int, negligible: float) -> None:
    for entry in range(count):
        entries[entry] = _cleaned(entries[entry], negligible)


def _copy_factor(L: Any, panel: Any, U: Any, width: int, height: int, negligible: float) -> None:
    """L_JJ goes to the panel, and L_IJ to U."""
    rest = height - width
    for column in range(width):
        source = shifted(L, column * height)
        target = shifted(panel, column * height)
        for row in range(column):
            target[row] = 0
        target[column] = 1 / source[column].real
        for row in range(column + 1, width):
            target[row] = _cleaned(source[row], negligible)
        source = shifted(source, width)
        target = shifted(U, column * rest)
        for row in range(rest):
            target[row] = _cleaned(source[row], negligible)


def _invert_panel(
    routines: Routines, panel: Any, U: Any, Z_II: Any, width: int, height: int, negligible: float
) -> None:
    minus_one = shifted(routines.numbers, MINUS_ONE)
    zero = shifted(routines.numbers, ZERO)
    one = shifted(routines.numbers, ONE)
    rest = height - width
    Z_IJ = shifted(panel, width)
    if rest:
        # U = L_IJ L_JJ⁻¹
        call_fortran(
            routines.trsm, (_RIGHT, _LOWER, _AS_IT_IS, _AS_IT_IS, rest, width, one, panel, height, U, rest)
        )
        _clean(U, rest * width, negligible)
    # Z_JJ = (L_JJ L_JJᴴ)⁻¹
    call_fortran(routines.potri, (_LOWER, width, panel, height, 0))
    if rest:
        # Z_IJ = −Z_II U
        call_fortran(
            routines.hemm, (_LEFT, _LOWER, rest, width, minus_one, Z_II, rest, U, rest, zero, Z_IJ, height)
        )
        # Z_JJ −= Uᴴ Z_IJ
        call_fortran(
            routines.gemm,
            (_ADJOINT, _AS_IT_IS, width, width, rest, minus_one, U, rest, Z_IJ, height, one, panel, height),
        )
    _clean(panel, width * height, negligible)


def _hand_to_children(fronts: Fronts, front: int, panel: Any, Z_II: Any, width: int, height: int) -> None:
    relative = fronts.relative
    number_rows(fronts, front)
    for index in range(fronts.child_starts[front], fronts.child_starts[front + 1]):
        child = fronts.children[index]
        size = place_child(fronts, child, 0)
        for column in range(size):
            own = relative[column]
            source = shifted(panel, own * height)
            if own >= width:
                source = shifted(Z_II, (own - width) * (height - width) - width)
            target = shifted(fronts.updates, fronts.update_starts[child] + column * size)
            for row in range(column, size):
                target[row] = source[relative[row]]
