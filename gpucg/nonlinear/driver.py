"""The loop that all minimisers share. Each round evaluates one trial point for every problem.

A problem whose trial is accepted turns to a new direction in the same round, so that no line search waits
for another. The vectors stay on the device; the decisions are made on the host, from one small read.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucg.backends import columns
from gpucg.backends.storage import Array, Block, HostArray, epsilon
from gpucg.line_search.base import Line, LineSearch, Point
from gpucg.nonlinear.best import BestPoint
from gpucg.nonlinear.direction import Direction, Move, Survey
from gpucg.nonlinear.objective import Objective
from gpucg.status import RUNNING, Status

_FIRST_REACH = 0.01  # The first trial moves x by this share of its largest entry.


@dataclass(frozen=True)
class Limits:
    gtol: float
    xtol: float
    maxiter: int


class Reading(NamedTuple):
    value: HostArray
    gradient_norm: HostArray
    survey: Survey
    measures: HostArray


class Driver:
    def __init__(
        self, objective: Objective, direction: Direction, search: LineSearch, limits: Limits
    ) -> None:
        self.objective, self.direction, self.search, self.limits = objective, direction, search, limits
        space = self.space = objective.space
        self.kernels, self.x, self.g, self.eps = space.kernels, direction.x, direction.g, epsilon(space.dtype)
        self.line = Line(space.count, self.eps, direction.curvature)
        self.status = np.full(space.count, RUNNING)
        self.iterations, self.evaluations, self.failures, self.idle = np.zeros((4, space.count), np.int64)
        self.step, self.last_step = np.zeros((2, space.count))
        self.retreating = np.zeros(space.count, bool)
        self.mismatch = np.zeros(space.count, bool)  # f rose along a line on which its slope said it falls.
        self._start()

    @property
    def running(self) -> HostArray:
        return np.asarray(self.status == RUNNING)

    def run(self, on_iteration: Callable[[HostArray], bool] | None) -> None:
        """`on_iteration` is told which problems have moved, and says whether to stop."""
        while self.running.any():
            moved = self._round()
            if on_iteration and moved.any() and on_iteration(moved):
                self._end(self.running, Status.STOPPED)
        self._return_to_best()

    def _start(self) -> None:
        everyone, objective = self.running, self.objective
        values, gradient = objective(self.kernels.load(self.x.array, self.x.dtype))
        reading, x_norm = self._read(values, gradient), columns.largest(self.kernels, self.space.team, self.x)
        objective.exponent = columns.if_extreme(columns.exponent_of(reading.gradient_norm), self.x.dtype)
        if objective.exponent.any():
            gradient = objective.scaled(gradient)
            reading = self._read(values, gradient)
        self.value, self.gradient_norm = reading.value, reading.gradient_norm
        self.least_gradient_norm, self.best = self.gradient_norm, BestPoint(self.space, self.value)
        self.reach = np.where(x_norm > 0, _FIRST_REACH * x_norm, 1.0)
        # Falling this far below the start is beyond anything that the start's scale can explain.
        self.abyss = self.value - (np.abs(self.value) + self.reach * np.sqrt(reading.survey.nn)) / self.eps**2
        self.kernels.combine(self.g, 1.0, gradient)
        self._end(~np.isfinite(self.value + self.gradient_norm + x_norm), Status.NON_FINITE)
        self._check_limits(everyone, np.full(self.space.count, np.inf))
        self._turn(
            Move(everyone, everyone, ~everyone, self.step, reading.survey, reading.measures, self.reach)
        )
        self.evaluations += objective.calls

    def _round(self) -> HostArray:
        running, calls, d = self.running, self.objective.calls, self.direction.d
        step = self.step * running
        point = self.kernels.empty_like(self.x)
        self.kernels.combine(point, 1.0, self.x, step, d)
        values, gradient = self.objective(point)
        reading = self._read(values, gradient)
        accepted, failed = self._judge(step, reading)
        turning = running & (accepted | failed)
        moved = turning & (step > 0)
        if turning.any():
            self.failures = np.where(turning, (self.failures + 1) * failed, self.failures)
            step, failed = step * turning, failed & turning
            length = step * np.sqrt(reading.survey.dd)
            self.reach = np.where(moved & ~failed, length, self.reach)
            self.last_step = np.where(moved, step, self.last_step)
            move = Move(turning, failed, failed, step, reading.survey, reading.measures, self.reach)
            self.best.leave_line(turning, step, self.x, d)
            self.direction.learn(move, gradient)
            self.kernels.combine(self.x, 1.0, self.x, step, d)
            self.space.blend(self.g, turning, gradient)
            self._arrive(turning, moved, reading)
            self._check_limits(turning, np.where(failed, np.inf, length))
            self._turn(move)
        self.evaluations += running * (self.objective.calls - calls)
        return np.asarray(moved)

    def _judge(self, step: HostArray, reading: Reading) -> tuple[HostArray, HostArray]:
        """Which trials are accepted, and which are the retreat after a failed search. Sets the next steps."""
        line, survey, retreating = self.line, reading.survey, self.retreating
        line.begin(line.trials == 0, Point(0 * step, self.value, survey.od))
        finite = np.isfinite(reading.value) & np.isfinite(survey.nn)
        trial = Point(step, np.where(finite, reading.value, np.inf), survey.nd)
        self._weigh_evidence(trial)
        accepted, too_long = self.search.judge(line, trial)
        if self.direction.conjugate and self.search.extends:
            polish = accepted & line.can_be_exact(trial)
            accepted, too_long = accepted & ~polish, np.where(polish, trial.slope > 0, too_long)
        final = self._small(reading.gradient_norm) | (trial.value < self.abyss)
        accepted |= final & (trial.value <= self.value)
        line.narrow(trial, too_long)
        accepted |= self.search.settles(line, trial) & ~self.mismatch
        accepted &= finite & ~retreating
        # Interpolating is most of a small round's cost, and an accepted trial needs none.
        proposal = step if (accepted | ~self.running).all() else self.search.propose(line)
        stuck = ~((proposal > line.low.step) & (proposal < line.high.step) & (survey.od < 0))
        stuck |= line.exhausted()
        # A failed search goes back to its lowest point, and evaluates that once more for its gradient.
        self.retreating = stuck & ~accepted & ~retreating
        self.step = np.where(self.retreating, np.nan_to_num(self.best.step), proposal)
        self.step[~np.isfinite(self.step)] = 0
        return accepted, retreating

    def _weigh_evidence(self, trial: Point) -> None:
        """Note a new lowest point, and a rise in f across which the slope is steady and negative."""
        running, origin = self.running, self.line.origin
        rise, predicted_fall = trial.value - origin.value, -trial.step * origin.slope
        steady = np.abs(trial.slope - origin.slope) <= -0.01 * origin.slope
        significant = (rise > np.sqrt(self.eps) * np.abs(origin.value) / 2) & (rise < 1000 * predicted_fall)
        self.mismatch |= running & steady & significant
        self.idle[running & (trial.value < self.best.value)] = 0
        self.best.see(running, trial.step, trial.value)

    def _arrive(self, turning: HostArray, moved: HostArray, reading: Reading) -> None:
        self.value = np.where(turning, reading.value, self.value)
        self.gradient_norm = np.where(turning, reading.gradient_norm, self.gradient_norm)
        self.iterations += moved
        self.idle = np.where(self.gradient_norm < self.least_gradient_norm, 0, self.idle + turning)
        self.least_gradient_norm = np.fmin(self.least_gradient_norm, self.gradient_norm)
        self.mismatch &= (self.failures > 0) | ~turning

    def _check_limits(self, mask: HostArray, length: HostArray) -> None:
        small = mask & self._small(self.gradient_norm)
        self._end(mask & (self.value < self.abyss), Status.UNBOUNDED)
        self._end(small & ~self._small(self.objective.resolution(self.value)), Status.STAGNATED)
        self._end(small | (mask & (length < self.limits.xtol)), Status.CONVERGED)
        self._end(mask & (self.iterations >= self.limits.maxiter), Status.MAX_ITERATIONS)
        self._end(self.failures > 1, Status.LINE_SEARCH_FAILED)
        self._end(self.idle > 100 + 5 * min(self.space.size, 1000), Status.STAGNATED)

    def _turn(self, move: Move) -> None:
        move.turning = move.turning & self.running
        if move.turning.any():
            first = self.direction.turn(move)
            if not self.search.extends:  # Then only the first guess can lengthen the steps.
                first = first * self.direction.boldness
            self.step = np.where(move.turning & np.isfinite(first), first, self.step)
            self.line.trials[move.turning] = 0

    def _return_to_best(self) -> None:
        lost = (self.status != Status.CONVERGED) & (self.best.value < self.value)
        if lost.any():
            self.best.leave_line(lost, np.zeros(self.space.count), self.x, self.direction.d)
            self.space.blend(self.x, lost, self.best.x or self.x)
            calls = self.objective.calls
            values, gradient = self.objective(self.kernels.load(self.x.array, self.x.dtype))
            reading = self._read(values, gradient)
            self.space.blend(self.g, lost, gradient)
            self.value = np.where(lost, reading.value, self.value)
            self.gradient_norm = np.where(lost, reading.gradient_norm, self.gradient_norm)
            self.evaluations += lost * (self.objective.calls - calls)

    def _read(self, values: Array, gradient: Block) -> Reading:
        kernels, xp = self.kernels, self.kernels.xp
        head = xp.stack([values, *self.direction.measure(gradient)])
        survey = kernels.survey(gradient, self.g, self.direction.d)
        everyone = np.array(self.space.team.gather(columns.on_host(kernels, xp.concat([head, survey]))))
        sums, norm = everyone[:, 1:-1].sum(axis=0), everyone[:, -1].max(axis=0)
        value = np.ldexp(everyone[0, 0], -self.objective.exponent)
        return Reading(value, norm, Survey(*sums[-7:]), sums[:-7])

    def _small(self, gradient_norm: HostArray) -> HostArray:
        return np.asarray(np.ldexp(gradient_norm, self.objective.exponent) <= self.limits.gtol)

    def _end(self, which: HostArray, status: Status) -> None:
        self.status[which & (self.status == RUNNING)] = status
