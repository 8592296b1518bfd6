"""Finding out why a system has failed, where a closer look tells more than its status."""

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels import columns
from gpucg.linear.equations import Solution
from gpucg.linear.methods.base import System
from gpucg.linear.setup import Setup
from gpucg.status import Status

_PROBES = 4


def diagnose(
    solution: Solution,
    setup: Setup,
    b_exponent: HostArray,
    is_scaled: HostArray | None,
    indefinite_rows: HostArray | None,
) -> HostArray:
    """Advice for each column, or "". It may correct the statuses. "{advice}" stands for the usual text."""
    equations = solution.equations
    status = solution.status
    advice = np.full(len(status), "", object)
    failed = (status != Status.CONVERGED) & (status != Status.STOPPED) & np.isfinite(equations.tolerance)
    if failed.any() and setup.nullspace:
        outside = setup.nullspace.inconsistency(equations.b)
        for column in np.flatnonzero(failed & (outside > equations.tolerance)).tolist():
            norm = np.ldexp(outside[column], b_exponent[column])
            advice[column] = (
                f"b is inconsistent: its part in the nullspace has norm {norm:.2e}, and no x can match it. "
                "Remove that part from b."
            )
    elif failed.any():
        system = System(equations.kernels, equations.A)
        for column, row in _rows_without_diagonal(system, equations.b, failed):
            users_row = setup.renumbering.order[row] if setup.renumbering else row
            status[column] = Status.NOT_POSITIVE_DEFINITE
            advice[column] = (
                f"Row {users_row} of A is empty, or at least has a zero on the diagonal, so A is not "
                "definite. Remove that unknown, or put a 1 on its diagonal to fix it at its entry of b."
            )
        is_indefinite = (status == Status.NOT_POSITIVE_DEFINITE) & (advice == "")
        if is_indefinite.any():
            is_negative = is_indefinite & _looks_negative(system, equations.b)
            advice[is_negative] = "A looks negative definite: negate both A and b."
    if indefinite_rows is not None:
        for column in np.flatnonzero(failed & (indefinite_rows >= 0)).tolist():
            found = f"The Cholesky factorisation met a negative pivot in row {indefinite_rows[column]}."
            advice[column] = f"{found} {advice[column] or '{advice}'}"
    if is_scaled is not None:
        advice[is_scaled & (advice == "")] = "In these figures each row is divided by its scale. {advice}"
    return advice


def _rows_without_diagonal(system: System, b: Block, failed: HostArray) -> list[tuple[int, int]]:
    """For each failed column, the first such row in which b is not zero."""
    A = system.A
    xp = system.kernels.xp
    if A.diagonal is None or not A.comm.any(bool(xp.any(A.row_scales() == 0))):
        return []
    guilty = xp.concat([(A.row_scales() == 0) & (b.array != 0), xp.ones_like(b.array[:1, :], dtype=xp.bool)])
    first = (
        A.backend.to_numpy(xp.argmax(xp.astype(guilty, xp.int8), axis=0)) if A.rows else np.zeros(b.columns)
    )
    found: dict[int, int] = {}
    offset = 0
    for rows, firsts in A.comm.allgather((A.rows, first)):
        found = {int(c): offset + int(firsts[c]) for c in np.flatnonzero(failed & (firsts < rows))} | found
        offset += rows
    return list(found.items())


def _looks_negative(system: System, b: Block) -> HostArray:
    """The whole diagonal is negative, if it is known, and so is v·Av for b and a few random vectors."""
    kernels = system.kernels
    A = system.A
    xp = system.kernels.xp
    negative = np.ones(b.columns, bool)
    image = kernels.zeros_like(b)
    generator = np.random.default_rng(0)
    for probe in range(1 + _PROBES):
        v = kernels.load(np.tile(generator.standard_normal((b.rows, 1)), b.columns), b.dtype) if probe else b
        A.multiply(kernels, v, image)
        negative &= columns.read(kernels, A.comm.allreduce(kernels.dots(v, image))) < 0
    if A.diagonal is not None:
        negative &= (
            A.comm.allreduce_max(columns.read(kernels, xp.any(A.diagonal_by_column() > 0, axis=0))) == 0
        )
    return negative
