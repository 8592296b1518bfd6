"""Every way in which a fit ends by itself. No test depends on the units of x or of the residuals."""

from typing import Any

from gpucg.backends.storage import Array
from gpucg.fitting.state import Limits, State
from gpucg.fitting.steps import TrialStep, norms
from gpucg.status import Status

# A gradient counts as zero if it promises less than so many rounding errors of the cost.
_HIDDEN_FALL = 100
_HIDDEN_IF_SEEN = 10  # An error that has been measured needs less of a margin than an estimated one.


def rounding_of_cost(xp: Any, state: State, lengths: Array, eps: float) -> Array:
    """Each residual is about as uncertain as rounding x would make it. The lengths are J's columns'."""
    reach = norms(xp, lengths * state.x) / state.r.shape[1] ** 0.5
    return eps * (state.cost + xp.sqrt(2 * state.cost) * reach)


def ending_of(
    xp: Any,
    state: State,
    step: TrialStep,
    slopes: Array,
    cosine: Array,
    noise: Array,
    eps: float,
    limits: Limits,
) -> Array:
    """The status before this step is tried. The slopes are the sizes of the free variables' gradient."""
    is_small = (step.predicted <= limits.gtol**2 * state.cost) & (cosine <= limits.gtol)
    is_still = xp.all(xp.abs(step.x - state.x) <= eps * state.largest_x, axis=0)
    is_solved = (step.is_whole & (is_small | is_still)) | (cosine == 0) | (state.last_step < limits.xtol)

    # A fall that rounding would hide ends the run. It is a success if no larger one is in sight.
    is_stuck = (step.predicted >= 0) & (step.predicted <= noise)
    is_stuck = is_stuck | ~(state.radius > eps**2 * xp.sqrt(2 * state.cost))
    hidden = xp.maximum(_HIDDEN_FALL * noise, _HIDDEN_IF_SEEN * state.seen_noise)
    is_flat = (cosine <= limits.gtol) | (cosine**2 * state.cost <= hidden)
    # A column may vanish at the minimum, as that of x² + 1 does. Its former length then judges its slope.
    promise = xp.max(xp.where(slopes > 0, slopes / state.scales, 0.0), axis=0) ** 2 / 2
    is_flat = is_flat | ((promise <= hidden) & (state.last_fall <= _HIDDEN_FALL * hidden))
    is_flat = is_flat | (state.flat_cost - state.cost <= hidden)  # Wider differences have led nowhere either.

    ending = xp.where(state.iterations >= limits.iterations, float(Status.MAX_ITERATIONS), state.status)
    ending = xp.where(is_stuck, float(Status.STAGNATED), ending)
    return xp.where(is_solved | (is_stuck & is_flat), float(Status.CONVERGED), ending)
