"""A step within a trust region and within the bounds (Moré 1978). Vectors are (n, problems)."""

from typing import Any, NamedTuple

from gpucg.backends.storage import Array
from gpucg.fitting.models import Damped, Model

_SLACK = 0.1  # A step may miss the radius by this share.
_BLIND_ATTEMPTS = 5  # Where looking at the steps would mean waiting for the device.
_BOUND_PASSES = 2


class FitBounds(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, xp: Any, x: Array) -> Array:
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def holds(self, x: Array, gradient: Array) -> Array:
        """Which variables the gradient pushes against their bounds."""
        return ((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0))


class TrialStep(NamedTuple):
    x: Array
    predicted: Array  # The fall of the model.
    is_whole: Array  # Neither the radius nor a new bound has shortened it.


def norms(xp: Any, vectors: Array) -> Array:
    return xp.sqrt(xp.sum(vectors * vectors, axis=0))


class Stepper(NamedTuple):
    xp: Any
    may_look: bool  # A look at the device's arrays costs no wait that matters.

    def step(self, model: Model, x: Array, weights: Array, radius: Array, box: FitBounds | None) -> TrialStep:
        """The weights are the reciprocals of the variables' scales, and zero for those that are held."""
        xp = self.xp
        gradient_norm = norms(xp, weights * model.gradient)
        t, is_whole = self._within(model.damped(weights, None), radius, gradient_norm, model.most_attempts)
        point = x + weights * t
        if box is None:
            return TrialStep(point, self._fall(model, point - x), is_whole)

        # The variables that cross a bound stay there, and the others adapt. The best such point is taken.
        best = inside = box.clip(xp, point)
        fall = self._fall(model, best - x)
        is_whole = is_whole & xp.all(inside == point, axis=0)
        is_fixed = xp.zeros_like(x, dtype=xp.bool)
        for _ in range(_BOUND_PASSES):
            crosses = inside != point
            has_crossed = xp.any(crosses, axis=0)
            if self.may_look and not bool(xp.any(has_crossed)):
                break
            is_fixed = is_fixed | crosses
            first = xp.where(is_fixed, inside - x, 0.0)
            free = xp.where(is_fixed, 0.0, weights)
            t, _ = self._within(
                model.damped(free, first), radius, gradient_norm + radius, model.most_attempts
            )
            point = xp.where(is_fixed | ~has_crossed, inside, x + free * t)
            inside = box.clip(xp, point)
            new_fall = self._fall(model, inside - x)
            best = xp.where(new_fall > fall, inside, best)
            fall = xp.where(new_fall > fall, new_fall, fall)
        return TrialStep(best, fall, is_whole)

    def _fall(self, model: Model, s: Array) -> Array:
        return -self.xp.sum(model.gradient * s, axis=0) - model.curvature(s) / 2

    def _within(self, damped: Damped, radius: Array, load: Array, attempts: int) -> tuple[Array, Array]:
        """The step of that length, by Newton's method on 1 / ‖t(λ)‖, and whether it needed no damping."""
        xp = self.xp
        damping = lower = xp.zeros_like(radius)
        upper = load / radius  # The load bounds the right-hand side.
        t, slope = damped(damping)
        length = norms(xp, t)
        is_whole = is_settled = ~(length > (1 + _SLACK) * radius)
        for _ in range(attempts if self.may_look else _BLIND_ATTEMPTS):
            if self.may_look and bool(xp.all(is_settled)):
                break
            lower = xp.where(length > radius, damping, lower)
            upper = xp.where(length > radius, upper, damping)
            newton = damping + (length / radius - 1) * length**2 / slope()
            fallback = xp.maximum(1e-3 * upper, xp.sqrt(lower * upper))
            guess = xp.where((newton > lower) & (newton <= upper), newton, fallback)
            damping = xp.where(is_settled, damping, guess)
            t, slope = damped(damping)
            length = norms(xp, t)
            is_settled = is_settled | ~(xp.abs(length - radius) > _SLACK * radius)
        return t * xp.where(length > (1 + _SLACK) * radius, radius / length, 1.0), is_whole
