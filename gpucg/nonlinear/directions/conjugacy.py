"""Nonlinear CG's decisions between two searches: β, whether to restart, and the first trial step."""

import math

from gpucg.kernels.protocol.minimization import Evaluation
from gpucg.line_search.arithmetic import ZERO, root
from gpucg.nonlinear.directions.beta import Sums
from gpucg.nonlinear.state import Formulas, ProblemState, Settings

PERIODIC = 1
POWELL = 2
DESCENT = 4
RESTARTS = {"periodic": PERIODIC, "powell": POWELL, "descent": DESCENT}

_POWELL_OVERLAP = 0.2  # Powell restarts once |g₊·g| reaches this share of g₊·g₊.
# The test "descent" wants −g₊·d₊ between these shares of g₊·g₊.
_LEAST_DESCENT = 0.2
_MOST_DESCENT = 2.0


def plan_conjugate_direction(
    problem: ProblemState, seen: Evaluation, settings: Settings, formulas: Formulas
) -> None:
    memory = problem.conjugacy
    sums = _sums(problem, seen)
    beta = formulas.beta(sums)
    slope = beta * sums.new_slope - sums.new_new
    squared_length = sums.new_new + beta * (beta * sums.dd - 2 * sums.new_slope)
    memory.age += 1
    is_usable = math.isfinite(beta) and slope < 0 and not memory.is_stale
    if (
        problem.direction.restarts
        or not is_usable
        or _test_says_restart(problem, seen, settings, sums, slope)
    ):
        beta = ZERO
        slope = -sums.new_new
        squared_length = sums.new_new
        memory.age = 0
    problem.direction.beta = beta

    step = _first_step(problem, seen, sums, slope, squared_length)
    if math.isfinite(2 * step):
        # If the search cannot lengthen a step, only this guess can.
        problem.search.step = step if settings.line.extends else 2 * step
    memory.squared_gradient = sums.new_new
    memory.squared_length = squared_length
    # The sums about a gradient are read before M changes, so the restart comes a step after that.
    memory.is_stale = problem.move.renews_scaling


def _sums(problem: ProblemState, seen: Evaluation) -> Sums:
    dy = seen.new_slope - seen.old_slope
    if seen.zz == 0:  # There is no M.
        new_y = seen.new_new - seen.new_old
        return Sums(seen.new_new, seen.old_old, new_y, seen.yy, seen.new_slope, seen.old_slope, dy, seen.dd)
    old_old = problem.conjugacy.squared_gradient
    new_y = seen.z_new - seen.z_old
    yy = seen.z_new - 2 * seen.z_old + old_old
    dd = problem.conjugacy.squared_length
    return Sums(seen.z_new, old_old, new_y, yy, seen.new_slope, seen.old_slope, dy, dd)


def _test_says_restart(
    problem: ProblemState, seen: Evaluation, settings: Settings, sums: Sums, slope: float
) -> bool:
    if settings.restarts & PERIODIC and problem.conjugacy.age >= settings.size:
        return True
    overlap = seen.new_old if seen.zz == 0 else seen.z_old
    if settings.restarts & POWELL and abs(overlap) >= _POWELL_OVERLAP * sums.new_new:
        return True
    descends = _LEAST_DESCENT * sums.new_new <= -slope <= _MOST_DESCENT * sums.new_new
    return settings.restarts & DESCENT != 0 and not descends


def _first_step(
    problem: ProblemState, seen: Evaluation, sums: Sums, slope: float, squared_length: float
) -> float:
    """The geometric mean of the steps that would repeat the last decrease and the last curvature."""
    last_step = problem.move.step
    step = last_step * sums.old_slope / slope
    same_curvature = -slope / squared_length * (last_step * sums.dd / sums.dy)
    if same_curvature > 0 and not problem.conjugacy.is_stale:
        step = root(step * same_curvature)
    if problem.direction.restarts or not (step > 0 and math.isfinite(step)):
        return problem.iterate.step_scale / root(seen.new_new if seen.zz == 0 else seen.zz)
    return step
