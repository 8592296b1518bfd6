"""Levenberg–Marquardt for a batch of problems, in Moré's form, where a radius sets the damping.

Every decision is made on the device. The host reads one small table in each round.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import Array, HostArray
from gpucg.fitting.differences import ForwardDifferences
from gpucg.fitting.losses import Loss
from gpucg.fitting.models import Model
from gpucg.fitting.residuals import Residuals
from gpucg.fitting.state import FitFigures, Limits, State, taken
from gpucg.fitting.steps import FitBounds, Stepper, TrialStep, norms
from gpucg.fitting.stopping import ending_of, rounding_of_cost
from gpucg.status import RUNNING, Status

# These are ratios of the cost's fall to the predicted one.
_ACCEPTED = 1e-4
_POOR = 0.25
_GOOD = 0.75
_GROWTH = 2.5
_SHRINKING = 0.5
_LEAST_FIRST_RADIUS = 1e-3  # Of the residuals' length. Otherwise it is that of the scaled x0.


class Marquardt:
    def __init__(
        self,
        residuals: Residuals,
        loss: Loss,
        model_of: Callable[[Any, Array], tuple[Model, Any]],
        limits: Limits,
        x: Array,
        box: FitBounds | None,
    ) -> None:
        """`model_of` takes J and the residuals, and also gives what the covariance is made from."""
        self.residuals = residuals
        self.differences = ForwardDifferences(residuals)
        self.loss = loss
        self.model_of = model_of
        self.limits = limits
        self.backend = backend = residuals.backend
        self.xp = xp = backend.xp
        self.is_batch = residuals.space.batched
        self.stepper = Stepper(xp, may_look=backend.on_host or not self.is_batch)
        count = x.shape[1]
        self.numbers = np.arange(count)  # Those of the problems that the state holds.
        self.retired: list[tuple[HostArray, State]] = []
        self.table = np.zeros((len(FitFigures._fields), count))
        self.evaluations = np.zeros(count, np.int64)
        self.information: Any = None

        r = residuals(x)
        zeros = xp.zeros_like(x[0, :])
        self.state = State(
            x=x,
            r=r,
            cost=loss.cost(xp, r),
            status=zeros + RUNNING,
            iterations=zeros,
            earlier_x=x,
            largest_x=xp.abs(x),
            scales=xp.zeros_like(x),
            radius=zeros,
            seen_noise=zeros,
            last_step=zeros + xp.inf,
            widening=xp.ones_like(x),
            last_fall=zeros + xp.inf,
            flat_cost=zeros + xp.inf,
        )
        if box:
            self.state.lower, self.state.upper = (end + xp.zeros_like(x) for end in box)

    @property
    def figures(self) -> FitFigures:
        return FitFigures(*self.table)

    def run(self, should_stop: Callable[[], bool] | None) -> None:
        xp = self.xp
        model = None
        is_latest = True
        was_running = np.ones(len(self.numbers), bool)
        while True:
            model = model or self._linearise(is_latest)
            step, must_return = self._propose(model)
            is_running = self.figures.status[self.numbers] == RUNNING
            self.evaluations[self.numbers[was_running]] = self.residuals.calls
            is_spent = self.residuals.calls + self.residuals.most_calls_per_round > self.limits.evaluations
            is_stopped = bool(should_stop and should_stop())
            if is_stopped or is_spent or not is_running.any():
                self.figures.status[self.numbers[is_running]] = (
                    Status.STOPPED if is_stopped else Status.MAX_ITERATIONS
                )
                return
            if self.residuals.batch_args and not is_running.all():
                kept = self._retire(is_running)
                step = TrialStep(*(taken(xp, each, kept) for each in step))
                must_return = taken(xp, must_return, kept)
                is_running = is_running[is_running]
                model = None
            was_running = is_running
            is_accepted = self._try(step, must_return)
            is_latest = self.stepper.may_look and bool(xp.all(is_accepted | (self.state.status != RUNNING)))
            if not self.stepper.may_look or bool(xp.any(is_accepted)):
                model = None

    def whole(self, name: str) -> Array:
        """A field of the state for all the problems, in their own order."""
        pieces = [*self.retired, (self.numbers, self.state)]
        arrays = [getattr(state, name) for _, state in pieces]
        if len(arrays) == 1:
            return arrays[0]
        order = np.argsort(np.concatenate([numbers for numbers, _ in pieces]))
        axis = 0 if name == "r" else arrays[0].ndim - 1
        return self.backend.take(self.xp.concat(arrays, axis=axis), order, axis=axis)

    def _linearise(self, is_latest: bool) -> Model:
        state = self.state
        r = state.r
        model, self.information = self.model_of(
            self.residuals.jacobian(state.x, r, functools.partial(self.differences.moves, state), is_latest),
            r,
        )
        state.gradient = model.gradient
        state.information = self.information if self.is_batch else None
        return model

    def _propose(self, model: Model) -> tuple[TrialStep, Array]:
        """The next trial, and which problems must go back for a usable J. It also ends problems."""
        xp = self.xp
        state = self.state
        is_finite = xp.isfinite(xp.sum(model.lengths + model.gradient, axis=0) + state.cost)
        lengths = xp.where(is_finite, model.lengths, 0.0)
        state.scales = xp.maximum(state.scales, lengths)
        size = xp.sqrt(2 * state.cost)
        first_radius = xp.maximum(norms(xp, state.scales * state.x), _LEAST_FIRST_RADIUS * size)
        first_radius = xp.where(xp.any(state.scales * state.x != 0, axis=0), first_radius, size)
        state.radius = xp.where(state.radius > 0, state.radius, first_radius)

        is_free = lengths > 0
        if box := state.box:
            is_free = is_free & ~box.holds(state.x, model.gradient)
        slopes = xp.where(is_free, xp.abs(model.gradient), 0.0)
        cosine = xp.max(xp.where(slopes > 0, slopes / lengths / size, 0.0), axis=0)
        is_active = is_free & (state.status == RUNNING)
        step = self.stepper.step(
            model, state.x, xp.where(is_active, 1 / state.scales, 0.0), state.radius, box
        )

        must_return = ~is_finite & xp.any(state.earlier_x != state.x, axis=0)
        noise = rounding_of_cost(xp, state, lengths, self.residuals.epsilon)
        ending = ending_of(xp, state, step, slopes, cosine, noise, self.residuals.epsilon, self.limits)
        ending = xp.where(is_finite, ending, float(Status.NON_FINITE))
        if self.residuals.uses_differences:
            must_return = must_return | self.differences.widen(state, ending, lengths, noise)
        state.status = xp.where((state.status == RUNNING) & ~must_return, ending, state.status)
        rows = state.status, state.iterations, state.cost, xp.max(slopes, axis=0), cosine, state.last_step
        self.table[:, self.numbers] = self.backend.to_numpy(xp.stack(rows))
        return step, must_return & (state.status == RUNNING)

    def _try(self, step: TrialStep, must_return: Array) -> Array:
        """Evaluate the trial, adapt the radius, and say which problems have moved."""
        xp = self.xp
        state = self.state
        is_running = state.status == RUNNING
        is_usable = is_running & xp.all(xp.isfinite(step.x), axis=0)
        x = xp.where(
            must_return, state.earlier_x, xp.where(is_usable, self.residuals.rounded(step.x), state.x)
        )
        r = self.residuals(x)
        cost = self.loss.cost(xp, r)
        fall = state.cost - cost
        ratio = xp.where(is_usable & (step.predicted > 0) & ~must_return, fall / step.predicted, 0.0)
        is_accepted = ratio > _ACCEPTED

        length = norms(xp, state.scales * (x - state.x))
        shrunk = _SHRINKING * xp.where(length > 0, xp.minimum(length, state.radius), state.radius)
        grown = xp.where(ratio > _GOOD, xp.maximum(state.radius, _GROWTH * length), state.radius)
        state.radius = xp.where(ratio >= _POOR, grown, shrunk)

        # A wrong J also strays, but by less as the steps shrink. A jump in the cost is too large to count.
        strayed = xp.abs(fall - step.predicted)
        is_noise = ~is_accepted & (strayed <= self.residuals.epsilon**0.5 * state.cost)
        state.seen_noise = xp.maximum(_SHRINKING * state.seen_noise, xp.where(is_noise, strayed, 0.0))

        moves = is_accepted | must_return
        state.last_step = xp.where(is_accepted, norms(xp, x - state.x), state.last_step)
        state.last_fall = xp.where(is_accepted, fall, state.last_fall)
        state.iterations = state.iterations + xp.astype(is_accepted, state.iterations.dtype)
        state.earlier_x = xp.where(is_accepted, state.x, state.earlier_x)
        state.x = xp.where(moves, x, state.x)
        state.r = xp.where(moves[:, None], r, state.r)
        state.cost = xp.where(moves, cost, state.cost)
        state.largest_x = xp.maximum(state.largest_x, xp.abs(state.x))
        return moves

    def _retire(self, is_running: HostArray) -> Array:
        """Set the finished problems aside, and give the places of the others. An upload would wait."""
        xp = self.xp
        goes_on = self.state.status == RUNNING

        def places(flags: Array, count: int) -> Array:
            totals = xp.cumulative_sum(xp.astype(flags, xp.int64))
            return xp.searchsorted(totals, xp.arange(1, count + 1, device=self.backend.device))

        count = int(is_running.sum())
        kept = places(goes_on, count)
        self.retired.append(
            (self.numbers[~is_running], self.state.at(xp, places(~goes_on, len(is_running) - count)))
        )
        self.state = self.state.at(xp, kept)
        self.numbers = self.numbers[is_running]
        self.residuals.keep(kept)
        return kept
