"""How far the forward differences for a Jacobian move each variable."""

from gpucg.backends.storage import Array
from gpucg.fitting.residuals import Residuals
from gpucg.fitting.state import State
from gpucg.fitting.steps import norms
from gpucg.status import RUNNING, Status

_WIDENING = 16  # Differences that may be noise get two wider tries.
_WIDENING_IF_LOST = 1e4  # One that has hardly changed the residuals gets four.
_LEAST_CHANGE = 10  # In roundings of the residuals.
_ROUGH = 10  # A cost that strays by so many times its expected rounding has spoilt the differences too.


class ForwardDifferences:
    def __init__(self, residuals: Residuals) -> None:
        self.residuals = residuals
        self.xp = residuals.xp

    def moves(self, state: State) -> tuple[Array, Array]:
        """Where each variable goes, and whether its move has been widened. One near zero still moves."""
        xp = self.xp
        x = state.x
        typical = xp.where(state.largest_x > 0, state.largest_x, 1.0)
        reach = norms(xp, state.scales * x) + xp.sqrt(2 * state.cost)
        visible = xp.where(state.scales > 0, reach / state.scales, xp.inf)
        size = xp.maximum(xp.abs(x), xp.where(visible > 0, xp.minimum(visible, typical), typical))
        distance = self.residuals.epsilon**0.5 * size * state.widening
        moved = x + distance
        if box := state.box:
            goes_down = (moved > box.upper) & (x - box.lower > box.upper - x)
            moved = box.clip(xp, xp.where(goes_down, x - distance, moved))
        return self.residuals.rounded(moved), state.widening > 1

    def widen(self, state: State, ending: Array, lengths: Array, noise: Array) -> Array:
        """Which problems would end on differences that rounding may have spoilt, and so get wider ones."""
        xp = self.xp
        would_converge = ending == float(Status.CONVERGED)
        changes = lengths * xp.abs(self.moves(state)[0] - state.x)
        is_lost = changes < _LEAST_CHANGE * self.residuals.epsilon * xp.sqrt(2 * state.cost)
        is_lost = is_lost & (state.widening < _WIDENING_IF_LOST**4) & would_converge
        if box := state.box:
            is_lost = is_lost & (box.lower < box.upper)
        is_rough = would_converge & (state.seen_noise > _ROUGH * noise)
        is_noisy = (is_rough | (ending == float(Status.STAGNATED))) & (state.widening < _WIDENING**2)

        is_running = state.status == RUNNING
        wider = xp.where(is_lost, _WIDENING_IF_LOST * state.widening, _WIDENING * state.widening)
        state.widening = xp.where((is_lost | is_noisy) & is_running, wider, state.widening)
        tries_again = xp.any(is_lost | is_noisy, axis=0) & is_running
        state.flat_cost = xp.where(xp.any(is_lost, axis=0), state.cost, state.flat_cost)
        state.radius = xp.where(tries_again, 0.0, state.radius)
        state.earlier_x = xp.where(tries_again, state.x, state.earlier_x)
        return tries_again
