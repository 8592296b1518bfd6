"""Solving on, for the columns that have passed the first test of success but not the second."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Array, HostArray, epsilon, real_dtype
from gpucg.linear.auto.policy import Policy
from gpucg.linear.refine.equations import Equations
from gpucg.linear.refine.loop import refine
from gpucg.linear.refine.rounds import Rounds
from gpucg.linear.refine.solution import ROUNDINGS, ScaledResidual, Solution, scaled_residual
from gpucg.preconditioners.candidates import Built
from gpucg.preconditioners.jacobi import Scaling
from gpucg.status import Status

_MOST_PASSES = 8


class TestedFigures(NamedTuple):
    """The norm and the tolerance to report for each column."""

    norm: HostArray
    tolerance: HostArray
    is_scaled: HostArray | None  # They are those of the second test, which the column failed.

    def where(self, which: HostArray, others: "TestedFigures") -> "TestedFigures":
        """These figures in some columns, and the others in the rest."""
        flags = (False if figures.is_scaled is None else figures.is_scaled for figures in (self, others))
        return TestedFigures(
            np.where(which, self.norm, others.norm),
            np.where(which, self.tolerance, others.tolerance),
            np.where(which, *flags),
        )


def refine_small_rows(solution: Solution, policy: Policy, rounds: Rounds) -> TestedFigures:
    whole = solution.equations
    failure = solution.second_test()
    if failure is None:
        return TestedFigures(solution.norm, whole.tolerance, None)
    has_failed, scales, scaled = failure

    if policy.strategies[0].M.operator is None and rounds.problem.setup.nullspace is None:
        policy.use_preconditioner(_row_scaling(whole, scales), int(solution.iterations.max()))
    goes_on = has_failed
    for _ in range(_MOST_PASSES):
        solution.resume(goes_on)
        _aim_at_unsolved_rows(whole, solution, scaled, scales)
        refine(solution, policy, rounds)
        before = scaled.norm
        scaled = scaled_residual(whole, solution.x, whole.residual(solution.x)[0], scales)
        goes_on = goes_on & (scaled.aim < scaled.norm) & (scaled.norm < before / 2)
        goes_on &= (solution.status == Status.CONVERGED) | (solution.status == Status.STAGNATED)
        if not goes_on.any():
            break

    # The passes have changed the whole residual a little, so the first test is made again.
    falls_short = has_failed & ~(scaled.norm <= scaled.tolerance)
    solution.status[falls_short & (solution.status == Status.CONVERGED)] = Status.STAGNATED
    solution.equations = whole
    solution.measure()
    solution.resume(has_failed & ~falls_short)
    solution.confirm()
    refine(solution, policy, rounds)
    tolerance = np.where(falls_short, scaled.tolerance, whole.tolerance)
    return TestedFigures(np.where(falls_short, scaled.norm, solution.norm), tolerance, falls_short)


def _aim_at_unsolved_rows(
    whole: Equations, solution: Solution, scaled: ScaledResidual, scales: Array
) -> None:
    """CG measures the plain residual, in which the large rows' rounding errors would drown the others."""
    backend = whole.A.backend
    xp = backend.xp
    x = solution.x
    size = whole.A.comm.sum(x.rows)
    negligible = backend.cast(scaled.aim / (2 * size**0.5), backend.sum_dtype)
    sizes = xp.abs(whole.kernels.divided(scaled.r, scales).array)
    is_unsolved = (sizes > negligible) & (sizes > ROUNDINGS / 2 * epsilon(x.dtype) * xp.abs(x.array))
    solution.equations = replace(whole, rows=backend.cast(is_unsolved, real_dtype(x.dtype)))
    solution.measure()
    solution.equations.b_norm = solution.norm
    solution.equations.tolerance = solution.norm * scaled.aim / (2 * scaled.norm)


def _row_scaling(whole: Equations, scales: Array) -> Built:
    """With no preconditioner, the large rows would keep CG from seeing the others."""
    A = whole.A
    weights = 1 / A.backend.xp.where(scales > 0, scales, 1.0)
    return Built(Scaling(A.backend, weights, A.batch_shape), "row scaling", is_for_chunk=True)
