"""The system that is left when rows of a far larger scale are taken out.

A penalty of 1e30 on a boundary row makes ‖b‖ so large that every other row passes the test of convergence.
Such rows pin their unknowns, so the tolerance must also hold for the other rows, with those unknowns moved
to the right-hand side. That system may have pinned rows in turn.
"""

from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray, real_dtype
from gpucg.kernels import columns
from gpucg.linear.methods.base import System

_SCALE_RATIO = 1e3  # A row is left if its scale is this far below that of the rows that carry b.
_NEGLIGIBLE = 1e-2  # A norm that is below this share of another plays no part in it.
_PENALTY = 1e4  # The least ratio of scales, and of a diagonal entry to the rest of its row, that pins a row.
_GAP = 1e6  # Between one subsystem and the next: more than scales that merely vary would give.
_EXTREME = 1e14  # A range of scales over which the residual's norm says nothing of the small rows.
_UNSOLVED = 1e-3  # A relative residual.


class Subsystem(NamedTuple):
    rows: Array  # (n, k): 1 in the rows that are left, and otherwise 0. None for the whole system.
    b: Block
    b_norm: HostArray
    scale: HostArray  # The mean scale of its rows, weighted by the squares of its right-hand side.
    top_scale: HostArray  # That of the whole system.
    acceptable: HostArray  # The relative residual above which it must be solved, to the tolerance.


def whole(system: System, b: Block, b_norm: HostArray, x: Block) -> Subsystem | None:
    """None if a quick look shows that no subsystem would be tested."""
    A = system.A
    xp = system.kernels.xp
    if A.scale_range < _PENALTY:
        return None
    if A.diagonal is not None and A.scale_range <= _EXTREME:
        scales = A.row_scales()
        decades = xp.unique_values(
            xp.floor(xp.log10(scales[scales > 0] if A.scale_range > _GAP else scales[:1, 0]))
        )
        has_gap = (
            np.diff(np.unique(np.concatenate(A.comm.allgather(A.backend.to_numpy(decades))))) > 2
        ).any()
        off_diagonal = system.kernels.view(b.array - scales * x.array, b.dtype)
        if (
            not has_gap
            and not (columns.norms(system.kernels, A.comm, off_diagonal) < _NEGLIGIBLE * b_norm).any()
        ):
            return None
    scale = _typical_scale(system, b, b_norm)
    return Subsystem(None, b, b_norm, scale, scale, np.zeros(b.columns))


def left_within(outer: Subsystem, system: System, b: Block, x: Block) -> Subsystem | None:
    """The next smaller system, if any column has one. `b` is that of the whole system."""
    kernels = system.kernels
    A = system.A
    xp = system.kernels.xp
    scales = A.row_scales()
    work = kernels.zeros_like(b)
    left = scales < A.backend.cast(outer.scale / _SCALE_RATIO, A.backend.sum_dtype)
    left = left if outer.rows is None else left & (outer.rows > 0)
    if not A.comm.any(bool(xp.any(left))):
        return None
    rows = A.backend.cast(left, real_dtype(b.dtype))
    taken_out = kernels.zeros_like(b)
    kernels.scale_rows(taken_out, 1 - rows, x)
    A.residual(kernels, taken_out, b, work, precise=True)
    kernels.scale_rows(work, rows, work)
    norm = columns.norms(kernels, A.comm, work)
    scale = _typical_scale(system, work, norm)
    hidden = (norm > 0) & (norm < _NEGLIGIBLE * outer.b_norm)
    acceptable = np.where(scale * _GAP < outer.scale, _UNSOLVED, np.inf)
    acceptable[A.scale_range > _EXTREME] = 0
    far = hidden & (scale * _PENALTY < outer.top_scale)
    if far.any() and A.diagonal is not None:
        just_taken = (1 if outer.rows is None else outer.rows) - rows
        kernels.assign(taken_out, just_taken * (outer.b.array - scales * x.array))
        coupling = columns.norms(kernels, A.comm, taken_out) / outer.b_norm
        # Beyond a gap, a dominant diagonal is enough, as in a boundary mass matrix.
        acceptable[far & (coupling < np.where(np.isfinite(acceptable), 0.45, 1 / _PENALTY))] = 0
    return Subsystem(rows, work, norm, scale, outer.top_scale, np.where(hidden, acceptable, np.inf))


def _typical_scale(system: System, b: Block, norm: HostArray) -> HostArray:
    kernels = system.kernels
    A = system.A
    exponent = columns.exponent_of(norm)
    unit = kernels.load(b.array, b.dtype)
    weighted = kernels.zeros_like(b)
    columns.ldexp(kernels, unit, -exponent)
    kernels.scale_rows(weighted, A.backend.cast(A.row_scales(), real_dtype(b.dtype)), unit)
    total = columns.read(kernels, A.comm.allreduce(kernels.dots(unit, weighted)))
    return np.asarray(total / np.ldexp(norm, -exponent) ** 2)
