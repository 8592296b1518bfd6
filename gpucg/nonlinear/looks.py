"""Looking into the problems that are idle or have failed, to see whether they are at the rounding floor.

A look holds its problems still, and puts its own points in their place. So the rest of a batch goes on.
"""

from typing import Any

import numpy as np

from gpucg.backends.storage import FLOAT32, Block, HostArray
from gpucg.nonlinear import state
from gpucg.nonlinear.floor import Enquiry, RoundingFloor
from gpucg.nonlinear.objective import Objective
from gpucg.nonlinear.problems import Problems
from gpucg.status import RUNNING, Status

_FIRST_PATIENCE = 4  # In trials. It doubles with each look.
_WORTHWHILE = 100  # Once differences have given only noise, f must fall by so many times its own.


class Looks:
    """There is one at a time. While it lasts, `point` is what it wants evaluated for the problems `held`."""

    _floor: RoundingFloor
    _enquiry: Enquiry[None]

    def __init__(self, objective: Objective, problems: Problems, may_converge: bool) -> None:
        self.objective = objective
        self.problems = problems
        self.may_converge = may_converge
        self._is_on = may_converge or bool(objective.differences)
        # An exact gradient in double precision is rarely noise, so only its failures are looked into.
        self._heeds_idleness = self._is_on and bool(objective.differences or objective.value_dtype == FLOAT32)
        self.each.progress.patience = _FIRST_PATIENCE * self._heeds_idleness
        count = objective.space.count
        self.point: Block | None = None
        self.held = np.zeros(count, bool)
        self._is_final = np.zeros(count, bool)  # Its failure has been looked into.
        self._worthwhile = np.full(count, np.inf)  # f must be below this at the next look.

    def due(self) -> HostArray:
        progress = self.each.progress
        if self.point:
            return np.zeros_like(self.held)
        if not self._heeds_idleness:
            return self._has_open_failure()
        is_idle = (progress.status == RUNNING) & (progress.idle_trials >= progress.patience)
        return np.asarray(is_idle | self._has_open_failure())

    @property
    def each(self) -> Any:
        return self.problems.each

    def is_open(self) -> HostArray:
        """Which problems still have a use for evaluations."""
        return np.asarray((self.each.progress.status == RUNNING) | self.held | self._has_open_failure())

    def begin(self, which: HostArray, x: Block, gradient: Block, projected: Block) -> None:
        progress = self.each.progress
        progress.idle_trials = np.where(which, 0, progress.idle_trials)
        progress.patience = np.where(which, 2 * progress.patience, progress.patience)
        self._is_final |= which & (progress.status != RUNNING)
        if self.may_converge and which.any():
            self._floor = RoundingFloor(self.objective, x, self.each.iterate.value, gradient, projected)
            self._enquiry = self._enquire(which)
            self.point = next(self._enquiry)
            self._hold(self._floor.held)

    def see(self, values: HostArray, gradient: Block) -> None:
        """The gradient is only good until the objective is called again, so it is copied."""
        self._seen = values, self.objective.space.copy(gradient)

    def go_on(self, events: int) -> int:
        """Take in the last evaluation, once the rules have passed over it, and amend their events."""
        try:
            self.point = self._enquiry.send(self._seen)
            self._hold(self._floor.held)
        except StopIteration:
            self.point = None
            self._hold(np.zeros_like(self.held))
            del self._floor, self._enquiry, self._seen
        goes_on = (self.each.progress.status == RUNNING).any()
        return events | state.ENDED | (state.GOES_ON if goes_on else 0)

    def _enquire(self, which: HostArray) -> Enquiry[None]:
        is_noise = yield from self._floor.is_gradient_noise(which)
        value = self.each.iterate.value
        is_spent = which & (value >= self._worthwhile)
        is_minimum = yield from self._floor.is_minimum(is_noise | is_spent)
        status = np.where(is_minimum, Status.CONVERGED, self.each.progress.status)
        if self.objective.differences:  # Unlike an exact gradient, theirs cannot lead below the noise in f.
            is_hopeless = is_spent & (status == RUNNING)
            status[is_hopeless] = Status.STAGNATED
            self._is_final |= is_hopeless
            self._worthwhile = np.where(is_noise, value - _WORTHWHILE * self._floor.noise, self._worthwhile)
        self.each.progress.status = status
        self.each.search.step = np.where(status == RUNNING, self.each.search.step, 0.0)

    def _hold(self, which: HostArray) -> None:
        self.held = self.each.search.is_paused = which

    def _has_open_failure(self) -> HostArray:
        if not self._is_on:
            return np.zeros_like(self.held)
        status = self.each.progress.status
        has_failed = (status == Status.LINE_SEARCH_FAILED) | (status == Status.STAGNATED)
        return np.asarray(has_failed & ~self._is_final)
