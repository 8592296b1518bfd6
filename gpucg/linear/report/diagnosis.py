"""Finding out why a system has failed, where a closer look tells more than its status."""

from collections.abc import Iterator

import numpy as np

from gpucg.backends.storage import Block, HostArray, epsilon
from gpucg.kernels import columns
from gpucg.krylov.recurrence import System
from gpucg.linear.refine.rounds import Rounds
from gpucg.linear.refine.solution import Solution
from gpucg.linear.system.problem import Chunk
from gpucg.status import Status

_PROBES = 4
_NULL = 10  # A vector is null if its energy is within so many rounding errors of zero.


def diagnose(solution: Solution, rounds: Rounds, chunk: Chunk, is_scaled: HostArray | None) -> HostArray:
    """Advice for each column, or "". It may correct the statuses. "{advice}" stands for the usual text."""
    setup = rounds.problem.setup
    indefinite_rows = rounds.indefinite_rows
    equations = solution.equations
    status = solution.status
    advice = np.full(len(status), "", object)
    failed = (status != Status.CONVERGED) & (status != Status.STOPPED) & np.isfinite(equations.tolerance)
    if failed.any() and setup.nullspace:
        outside = setup.nullspace.inconsistency(equations.kernels, equations.b)
        norms = chunk.users_norms(outside)
        for column in np.flatnonzero(failed & (outside > equations.tolerance)).tolist():
            norm = norms[column]
            advice[column] = (
                f"b is inconsistent: its part in the nullspace has norm {norm:.2e}, and no x can match it. "
                "Remove that part from b."
            )
    elif failed.any():
        system = System(equations.kernels, equations.A)
        for column, row in _rows_without_diagonal(system, equations.b, failed):
            users_row = chunk.users_row(row)
            status[column] = Status.NOT_POSITIVE_DEFINITE
            advice[column] = (
                f"Row {users_row} of A is empty, or at least has a zero on the diagonal, so A is not "
                "definite. Remove that unknown, or put a 1 on its diagonal to fix it at its entry of b."
            )
        is_suspect = failed & (advice == "")
        is_suspect &= (status != Status.MAX_ITERATIONS) | (solution.iterations >= setup.size)
        is_suspect &= (status != Status.STAGNATED) | ~rounds.is_settled
        unmatched = _unmatched_null_part(solution, rounds) if is_suspect.any() else np.zeros(len(status))
        norms = chunk.users_norms(unmatched)
        for column in np.flatnonzero(is_suspect & (unmatched > equations.tolerance)).tolist():
            norm = norms[column]
            advice[column] = (
                f"A looks singular and b inconsistent: b has a part of norm {norm:.2e} along a vector that A "
                "maps to zero, and no x can match it. Remove that part from b, or add a boundary condition."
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


def _likely_null_vectors(solution: Solution, rounds: Rounds, r: Block) -> Iterator[Block]:
    """The usual one is constant. Others show in b, in a step that has run away, or in what M cannot solve."""
    equations = solution.equations
    kernels = equations.kernels
    yield Block(kernels.xp.ones_like(r.array), r.dtype)
    yield equations.b
    if rounds.failed_step:
        yield rounds.failed_step
    if rounds.last_M and rounds.last_M.is_exact:
        z, unsolved = kernels.zeros_like(r), kernels.zeros_like(r)
        rounds.last_M.multiply(kernels, r, z)
        equations.A.residual(kernels, z, r, unsolved)
        rounds.last_M.multiply(kernels, unsolved, z)
        yield z


def _unmatched_null_part(solution: Solution, rounds: Rounds) -> HostArray:
    """The norm of b's part along a null vector of A, where one is found and x has not matched that part."""
    equations = solution.equations
    kernels = equations.kernels
    A = equations.A
    b = equations.b

    def norms(block: Block) -> HostArray:
        return columns.norms(kernels, A.comm, block)

    def part_along(unit: Block, block: Block) -> HostArray:
        products = kernels.xp.vecdot(unit.array, block.array, axis=-2)
        return np.asarray(abs(kernels.backend.to_numpy(A.comm.allreduce(products))))

    r = equations.residual(solution.x)[0]
    found = np.zeros(b.columns)
    for probe in _likely_null_vectors(solution, rounds, r):
        lengths = norms(probe)
        unit = kernels.load(probe.array, b.dtype)
        exponent = columns.exponent_of(lengths)
        columns.ldexp(kernels, unit, -exponent)
        is_usable = np.isfinite(lengths) & (lengths > 0)
        kernels.axpby(unit, np.where(is_usable, 1 / np.ldexp(lengths, -exponent), 0.0), unit)
        image = kernels.zeros_like(unit)
        A.multiply(kernels, unit, image)
        scaled = kernels.view(unit.array * A.row_scales(), b.dtype)
        rounding = _NULL * epsilon(A.dtype)
        is_null = part_along(unit, image) <= rounding * part_along(unit, scaled)
        is_null &= norms(image) <= _NULL * rounding**0.5 * norms(scaled)
        part = part_along(unit, b)
        found = np.where(is_null & (part_along(unit, r) > part / 2), np.maximum(found, part), found)
    return found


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
