"""Finding out why a system has failed, where a closer look tells more than its status."""

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels import columns
from gpucg.linear.methods.base import System
from gpucg.linear.nullspace import Projected
from gpucg.status import Status

_PROBES = 4


def diagnose(
    system: System, b: Block, status: HostArray, tolerance: HostArray, exponent: HostArray
) -> HostArray:
    """Advice for each column, or "". It corrects `status`. The user's b is this one times 2**exponent."""
    advice, failed = (
        np.full(len(status), "", object),
        (status != Status.CONVERGED) & (status != Status.STOPPED),
    )
    if not (failed := failed & np.isfinite(tolerance)).any():
        return advice
    if isinstance(system.M, Projected):
        outside = system.M.inconsistency(system.kernels, b)
        for column in np.flatnonzero(failed & (outside > tolerance)):
            advice[column] = (
                f"b is inconsistent: its part in the nullspace has norm "
                f"{np.ldexp(outside, exponent)[column]:.2e}, and no x can match it. Remove that part from b."
            )
        return advice
    for index, row in _rows_without_diagonal(system, b, failed):
        status[index] = Status.NOT_POSITIVE_DEFINITE
        advice[index] = (
            f"Row {row} of A is empty, or at least has a zero on the diagonal, so A is not definite. "
            "Remove that unknown, or put a 1 on its diagonal to fix it at its entry of b."
        )
    if (indefinite := (status == Status.NOT_POSITIVE_DEFINITE) & (advice == "")).any():
        advice[indefinite & _looks_negative(system, b)] = "A looks negative definite: negate both A and b."
    return advice


def _rows_without_diagonal(system: System, b: Block, failed: HostArray) -> list[tuple[int, int]]:
    """For each failed column, the first such row in which b is not zero."""
    A, xp = system.A, system.kernels.xp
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
    kernels, A, xp = system.kernels, system.A, system.kernels.xp
    negative, image, generator = np.ones(b.columns, bool), kernels.zeros_like(b), np.random.default_rng(0)
    for probe in range(1 + _PROBES):
        v = kernels.load(np.tile(generator.standard_normal((b.rows, 1)), b.columns), b.dtype) if probe else b
        A.multiply(kernels, v, image)
        negative &= columns.read(kernels, A.comm.allreduce(kernels.dots(v, image))) < 0
    if A.diagonal is not None:
        negative &= (
            A.comm.allreduce_max(columns.read(kernels, xp.any(A.diagonal_by_column() > 0, axis=0))) == 0
        )
    return negative
