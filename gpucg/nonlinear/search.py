"""One trial of a line search: whether it ends the search, and what to try next."""

from dataclasses import replace

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.line_search.base import LineSearch, Point
from gpucg.nonlinear.state import Best, Evaluation, State, Trial
from gpucg.nonlinear.stopping import Stopping


def assess_trial(
    state: State, seen: Evaluation, search: LineSearch, stopping: Stopping, conjugate: bool
) -> tuple[State, HostArray]:
    """The new state, and which trials are accepted. A `conjugate` direction gains from exact steps."""
    iterate, products, running = state.iterate, seen.products, state.running
    step, is_last = state.trial.step * running, state.trial.ends_search
    bracket = state.bracket.opened(Point(0 * step, iterate.value, products.old_slope))
    finite = np.isfinite(seen.value) & np.isfinite(products.new)
    point = Point(step, np.where(finite, seen.value, np.inf), products.new_slope)
    mismatch = state.trial.mismatch | (running & bracket.contradicts_slope(point))
    stalled = np.where(running & (point.value < state.best.value), 0, state.progress.stalled_searches)
    best = Best(*np.where(running & (point.value <= state.best.value), (point.value, step), state.best))

    accepted, too_long = search.check_conditions(bracket, point)
    if conjugate and search.extends:
        refine = accepted & bracket.shows_parabola(point)
        accepted, too_long = accepted & ~refine, np.where(refine, point.slope > 0, too_long)
    final = (seen.gradient_norm <= stopping.tolerance(iterate, seen.value)) | (
        point.value < iterate.unbounded_below
    )
    accepted |= final & (point.value <= iterate.value)
    bracket = bracket.narrowed(point, too_long)
    accepted |= search.accepts_at_rounding_level(bracket, point) & ~mismatch
    accepted &= finite & ~is_last

    # Interpolating is most of a small round's cost, and an accepted trial needs none.
    proposal = step if (accepted | ~running).all() else search.next_trial(bracket)
    inside = (proposal > bracket.low.step) & (proposal < bracket.high.step) & (products.old_slope < 0)
    failing = (~inside | bracket.exhausted()) & ~accepted & ~is_last
    proposal = np.where(failing, np.nan_to_num(best.step), proposal)
    trial = Trial(np.where(np.isfinite(proposal), proposal, 0.0), failing, mismatch)
    progress = state.progress._replace(stalled_searches=stalled)
    return replace(state, trial=trial, bracket=bracket, best=best, progress=progress), accepted
