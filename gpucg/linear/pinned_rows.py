"""Meeting the tolerance also in the systems that are left when pinned rows are taken out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.linear import subsystem
from gpucg.linear.auto import Auto
from gpucg.linear.equations import Solution
from gpucg.linear.methods.base import System
from gpucg.linear.refinement import refine
from gpucg.linear.rounds import Rounds
from gpucg.preconditioners.candidates import Built
from gpucg.preconditioners.jacobi import Scaling
from gpucg.status import Status


class TestedFigures(NamedTuple):
    """The norm and the tolerance to report for each column."""

    norm: HostArray
    tolerance: HostArray
    is_partial: HostArray | None  # They are those of a subsystem, in which the column failed.


def refine_rows_left(solution: Solution, auto: Auto, rounds: Rounds) -> TestedFigures:
    whole = solution.equations
    system = System(whole.kernels, whole.A)
    part = subsystem.whole(system, whole.b, whole.b_norm, solution.x)
    if part is None:
        return TestedFigures(solution.norm, whole.tolerance, None)
    norm = solution.norm
    tolerance = whole.tolerance
    failed = np.zeros(len(norm), bool)
    while part and (solution.status == Status.CONVERGED).any():
        part = subsystem.left_within(part, system, whole.b, solution.x)
        if part is None or not np.isfinite(part.acceptable).any():
            continue
        solution.equations = replace(whole, b_norm=part.b_norm, rows=part.rows)
        solution.measure()
        is_unsolved = solution.norm > np.maximum(solution.equations.tolerance, part.acceptable * part.b_norm)
        is_unsolved &= solution.status == Status.CONVERGED
        if is_unsolved.any():
            if auto.strategies[0].M.operator is None and rounds.problem.setup.nullspace is None:
                auto.use_preconditioner(_row_scaling(system, part), int(solution.iterations.max()))
            solution.resume(is_unsolved)
            refine(solution, auto, rounds)
            fell_short = is_unsolved & (solution.status != Status.CONVERGED)
            norm = np.where(fell_short, solution.norm, norm)
            tolerance = np.where(fell_short, solution.equations.tolerance, tolerance)
            failed |= fell_short
    if solution.equations is not whole:  # The whole residual may have changed a little.
        solution.equations = whole
        solution.measure()
        solution.resume((solution.status == Status.CONVERGED) & (solution.norm > whole.tolerance))
        refine(solution, auto, rounds)
    return TestedFigures(np.where(failed, norm, solution.norm), tolerance, failed)


def _row_scaling(system: System, part: subsystem.Subsystem) -> Built:
    """With no preconditioner, the rows that were taken out would keep CG from seeing the others."""
    A = system.A
    typical = np.where(part.scale > 0, part.scale, np.inf)
    floor = A.backend.cast(typical if A.batch_shape else typical.min(keepdims=True), A.backend.sum_dtype)
    weights = 1 / A.backend.xp.maximum(A.row_scales(), floor)
    return Built(Scaling(A.backend, weights, A.batch_shape), "row scaling", is_for_chunk=True)
