"""All that is decided about one problem from one evaluation."""

import math
from typing import Any

from gpucg.line_search.base import INFINITY, NAN, ONE, ZERO, larger, lesser, root
from gpucg.nonlinear import state
from gpucg.nonlinear.directions.beta import conjugate
from gpucg.nonlinear.search import ends_search, note_if_lowest
from gpucg.nonlinear.state import Evaluation, Problem, Settings
from gpucg.nonlinear.stopping import CONVERGED, ending
from gpucg.status import RUNNING

AT_START, AT_TRIAL, AT_PROBE = range(3)  # Where f was evaluated.


def decide(p: Problem, seen: Evaluation, s: Settings, place: int) -> int:
    """Gives the events of `state` that befell it."""
    p.finished = p.taken = p.share = p.starting = p.gradient_factor = p.pair_weight = ZERO
    p.lowest = p.left_best = p.restarted = p.failed = p.renewed = False
    p.beta = ONE
    if place == AT_START:
        p.best_value, p.least_gradient_norm, p.unbounded_below = INFINITY, INFINITY, INFINITY
        p.before_step = p.before_value = p.before_slope = INFINITY
        return _begin(p, seen, s, ZERO, p.step_scale)
    if place == AT_PROBE:
        if p.probe > 0 and -INFINITY < seen.value < p.value - s.saddle_noise * abs(p.value):
            step, p.probe = p.probe, ZERO
            return _begin(p, seen, s, step, step)
    elif p.status == RUNNING and ends_search(p, seen, s):
        p.failed = p.restarted = p.ends_search
        length = p.trial * root(seen.dd)
        if p.trial > 0 and not p.failed:
            p.step_scale = length
        return _take_step(p, seen, s, p.trial, INFINITY if p.failed else length)
    return state.GOES_ON * int(p.status == RUNNING) | state.LOWEST * int(p.lowest)


def decide_row(
    row: int, worker: int, p: Problem, seen: Evaluation, s: Settings, place: int, events: Any
) -> None:
    events[row] = decide(p, seen, s, place)


def _begin(p: Problem, seen: Evaluation, s: Settings, step: float, scale: float) -> int:
    """At x0, or just below a saddle."""
    # Falling this far is beyond anything that the scales here can explain.
    floor = seen.value - (abs(seen.value) + scale * root(seen.new)) / (s.eps * s.eps)
    p.unbounded_below = lesser(p.unbounded_below, floor) if step > 0 else floor
    p.first_gradient_norm = larger(p.first_gradient_norm, seen.gradient_norm)
    p.restarted, p.step_scale = True, scale
    note_if_lowest(p, step, seen)
    return _take_step(p, seen, s, step, INFINITY)


def _take_step(p: Problem, seen: Evaluation, s: Settings, step: float, length: float) -> int:
    events = state.FINISHED | state.LOWEST * int(p.lowest)
    p.finished, p.taken, p.sy = ONE, step, step * (seen.new_slope - seen.old_slope)
    if p.best_step == step:
        p.best_step = ZERO
    elif not math.isnan(p.best_step):
        p.left_best, p.left_step, p.best_step = True, p.best_step, NAN
        events |= state.LEFT_BEST
    p.value, p.gradient_norm = seen.value, seen.gradient_norm
    if step > 0:
        p.step, p.iterations = step, p.iterations + 1
        events |= state.MOVED
    p.failed_searches = p.failed_searches + 1 if p.failed else 0
    p.stalled_searches += 1
    if seen.gradient_norm < p.least_gradient_norm:
        p.stalled_searches, p.least_gradient_norm = 0, seen.gradient_norm
    p.mismatch, p.ends_search, p.trials = p.mismatch and p.failed, False, 0
    p.status = ending(p, length, s)
    if p.status != RUNNING:
        p.trial = ZERO
        return events | state.ENDED | state.STATIONARY * int(p.status == CONVERGED)
    if s.rescaling_period > 0 and not p.restarted:
        events |= _sample(p, s)
    p.starting = ONE
    if s.conjugate:
        conjugate(p, seen, s)
    else:
        spectral = p.sy / seen.yy
        p.trial, p.gradient_factor = (
            ONE,
            spectral if 0 < spectral < INFINITY else p.step_scale / root(seen.new),
        )
        p.pair_weight = -ONE if p.restarted else 1 / p.sy if p.sy > 0 else ZERO
    return events | state.STARTING | state.GOES_ON


def _sample(p: Problem, s: Settings) -> int:
    """For the rescaling, every step counts equally, except the first few, far from any minimiser."""
    if p.sampled_steps >= s.rescaling_period // 2 and p.sy > 0:
        p.share = 1 / root(p.sy)
    p.sampled_steps += 1
    p.renewed = p.sampled_steps % s.rescaling_period == 0
    return state.SAMPLED * int(p.share > 0) | state.RENEWED * int(p.renewed)
