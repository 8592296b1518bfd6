"""All that is decided about one problem from one evaluation."""

import math
from typing import Any

from gpucg.kernels.protocol.minimization import Evaluation
from gpucg.line_search.arithmetic import INFINITY, NAN, ONE, ZERO, larger, lesser, root
from gpucg.line_search.bracket import set_point
from gpucg.nonlinear import state
from gpucg.nonlinear.directions.conjugacy import plan_conjugate_direction
from gpucg.nonlinear.search import ends_search, is_clipped, note_if_lowest
from gpucg.nonlinear.state import Formulas, ProblemState, Settings
from gpucg.nonlinear.stopping import CONVERGED, ending
from gpucg.status import RUNNING

# These say where f was evaluated.
AT_START = 0
AT_TRIAL = 1
AT_PROBE = 2  # Down from a saddle.
AT_ITERATE = 3  # Again, for a better gradient.


def decide(
    problem: ProblemState, seen: Evaluation, settings: Settings, formulas: Formulas, place: int
) -> int:
    """Update the state, and give the events that the driver must act on."""
    progress = problem.progress
    _ask_for_nothing(problem)
    if problem.search.is_paused:
        return 0
    progress.idle_trials += 1
    events = _advance(problem, seen, settings, formulas, place)
    is_idle = progress.status == RUNNING and 0 < progress.patience <= progress.idle_trials
    return events | (state.IDLE if is_idle else 0)


def _advance(
    problem: ProblemState, seen: Evaluation, settings: Settings, formulas: Formulas, place: int
) -> int:
    search = problem.search
    iterate = problem.iterate
    step = search.step
    length: float = INFINITY  # Only a whole step of a successful search is compared with xtol.
    if place == AT_START:
        step = ZERO
        _start(problem)
        _restart(problem, seen, settings, step)
    elif place == AT_PROBE and _is_below_saddle(problem, seen, settings):
        step = search.probe
        search.probe = ZERO
        iterate.step_scale = step
        _restart(problem, seen, settings, step)
    elif place == AT_ITERATE and search.begins_anew:
        step = ZERO
        search.begins_anew = False
        problem.progress.least_gradient_norm = INFINITY
        _restart(problem, seen, settings, step)
    elif (
        place == AT_TRIAL
        and problem.progress.status == RUNNING
        and ends_search(problem, seen, settings, formulas)
    ):
        problem.direction.follows_failure = search.has_failed
        problem.direction.restarts = search.has_failed
        if not search.has_failed:
            iterate.step_scale = step * root(seen.dd) if step > 0 else iterate.step_scale
            length = INFINITY if is_clipped(seen) else step * root(seen.dd)
    else:
        events = state.LOWEST if problem.move.is_lowest else 0
        return events | (state.GOES_ON if problem.progress.status == RUNNING else 0)

    events = _take_step(problem, seen, step)
    problem.progress.status = ending(problem, length, settings)
    if problem.progress.status != RUNNING:
        search.step = ZERO
        return events | state.ENDED | (state.STATIONARY if problem.progress.status == CONVERGED else 0)
    if settings.rescaling_period > 0 and not problem.direction.restarts:
        events |= _sample_step(problem, settings)
    problem.direction.starting = ONE
    if settings.is_conjugate:
        plan_conjugate_direction(problem, seen, settings, formulas)
    else:
        _plan_newton_direction(problem, seen, settings)
    return events | state.STARTING | state.GOES_ON


def decide_row(
    row: int, worker: int, problem: ProblemState, seen: Evaluation, settings: Settings,
    judge: Any, next_step: Any, beta: Any, place: int, events: Any,
) -> None:  # fmt: skip
    """The entry point for a compiled batch."""
    events[row] = decide(problem, seen, settings, Formulas(judge, next_step, beta), place)


def _ask_for_nothing(problem: ProblemState) -> None:
    move = problem.move
    move.is_lowest = move.leaves_best = move.renews_scaling = False
    move.finished = move.step = move.share = ZERO
    direction = problem.direction
    direction.restarts = direction.follows_failure = False
    direction.starting = direction.gradient_factor = direction.pair_weight = ZERO
    direction.beta = ONE


def _start(problem: ProblemState) -> None:
    problem.best.value = INFINITY
    problem.progress.least_gradient_norm = INFINITY
    set_point(problem.search.line.earlier_low, INFINITY, INFINITY, INFINITY)


def _is_below_saddle(problem: ProblemState, seen: Evaluation, settings: Settings) -> bool:
    value = problem.iterate.value
    floor: float = -INFINITY
    return problem.search.probe > 0 and floor < seen.value < value - settings.saddle_noise * abs(value)


def _restart(problem: ProblemState, seen: Evaluation, settings: Settings, step: float) -> None:
    """Begin at x0, just below a saddle, or with a better gradient."""
    # A fall of this size is beyond anything that the scales here can explain.
    scale = abs(seen.value) + problem.iterate.step_scale * root(seen.new_new)
    floor = seen.value - scale / (settings.line.eps * settings.line.eps)
    problem.goal.unbounded_below = lesser(problem.goal.unbounded_below, floor) if step > 0 else floor
    problem.progress.first_gradient_norm = larger(problem.progress.first_gradient_norm, seen.gradient_norm)
    problem.direction.restarts = True
    note_if_lowest(problem, step, seen)


def _take_step(problem: ProblemState, seen: Evaluation, step: float) -> int:
    """The trial becomes the iterate."""
    move = problem.move
    events = state.FINISHED | (state.LOWEST if move.is_lowest else 0)
    move.finished = ONE
    move.step = step
    move.sy = step * (seen.new_slope - seen.old_slope)

    best = problem.best
    if best.step == step:
        best.step = ZERO
    elif not math.isnan(best.step):
        move.leaves_best = True
        move.best_step = best.step
        best.step = NAN
        events |= state.LEFT_BEST

    progress = problem.progress
    problem.iterate.value = seen.value
    problem.iterate.gradient_norm = seen.gradient_norm
    if step > 0:
        problem.iterate.step = step
        progress.iterations += 1
        events |= state.MOVED
    progress.stalled_searches += 1
    if seen.gradient_norm < progress.least_gradient_norm:
        progress.stalled_searches = progress.idle_trials = 0
        progress.least_gradient_norm = seen.gradient_norm

    if problem.direction.follows_failure:
        progress.failed_searches += 1
    else:
        progress.failed_searches = 0
        problem.search.saw_mismatch = False
    problem.search.has_failed = False
    problem.search.line.trials = 0
    return events


def _sample_step(problem: ProblemState, settings: Settings) -> int:
    """For the rescaling, every step counts equally, except the first few, far from any minimiser."""
    move = problem.move
    progress = problem.progress
    if progress.sampled_steps >= settings.rescaling_period // 2 and move.sy > 0:
        move.share = 1 / root(move.sy)
    progress.sampled_steps += 1
    move.renews_scaling = progress.sampled_steps % settings.rescaling_period == 0
    return (state.SAMPLED if move.share > 0 else 0) | (state.RENEWED if move.renews_scaling else 0)


def _plan_newton_direction(problem: ProblemState, seen: Evaluation, settings: Settings) -> None:
    """Such a direction carries its own length. Its fallback is Barzilai and Borwein's step."""
    direction = problem.direction
    problem.search.step = ONE
    if not (settings.line.extends or direction.restarts or problem.move.sy > 0):
        # f curves down, so the last step was too short, and this search cannot lengthen the next.
        problem.search.step = larger(ONE, 2 * problem.iterate.step)
    direction.gradient_factor = problem.move.sy / seen.yy
    if not 0 < direction.gradient_factor < INFINITY:
        direction.gradient_factor = problem.iterate.step_scale / root(seen.new_new)
    if direction.restarts:
        direction.pairs = 0
    elif 0 < 1 / problem.move.sy < INFINITY:
        direction.pair_weight = 1 / problem.move.sy
        direction.pairs += 1
