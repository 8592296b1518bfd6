"""The loop that all minimisers share. Each round evaluates one trial point for every problem.

A problem whose trial is accepted takes a new direction in the same round, so that no line search waits
for another. The vectors stay on the device; `rules` decides on the host, from one small read.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import FLOAT32, Array, Block, HostArray, epsilon
from gpucg.kernels import columns
from gpucg.kernels.protocol.minimization import ROW_OF
from gpucg.kernels.protocol.vectors import Coefficient
from gpucg.line_search.base import LineSearch
from gpucg.line_search.bracket import Constants
from gpucg.nonlinear import rules, state
from gpucg.nonlinear.best_point import StoredBestPoint
from gpucg.nonlinear.bounds import Box
from gpucg.nonlinear.directions.base import Direction
from gpucg.nonlinear.looks import Looks
from gpucg.nonlinear.objective import EvaluationsSpentError, Objective
from gpucg.nonlinear.problems import Problems, record
from gpucg.status import RUNNING, Status

_SADDLE_TRIALS = 15
_FIRST_STEP = 0.01  # The first trial moves x by this share of its largest entry.
_NEGLIGIBLE_POWER = 0.75  # Of the rounding unit. A step below that share of x changes only its last digits.
_VALUE = ROW_OF["value"]
_GRADIENT_NORM = ROW_OF["gradient_norm"]


class Limits(NamedTuple):
    gtol: float | None
    xtol: float
    maxiter: int


class Trial(NamedTuple):
    step: Coefficient
    gradient: Block
    projected: Block  # Without bounds, this is the gradient,
    chord: Block  # and this is d.
    seen: HostArray  # The rows of an `Evaluation`.


def _is_undefined(trial: Trial) -> HostArray:
    """An infinite f is a barrier, which the line search can deal with."""
    value = trial.seen[_VALUE]
    return np.asarray(np.isnan(value) | (np.isfinite(value) & ~np.isfinite(trial.seen[ROW_OF["new_new"]])))


class Driver:
    problems: Problems
    _looks: Looks

    def __init__(
        self, objective: Objective, direction: Direction, search: LineSearch, limits: Limits
    ) -> None:
        self.objective = objective
        self.direction = direction
        self.search = search
        self.limits = limits
        self.space = direction.space
        self.box = objective.box
        self.x = direction.x
        self.gradient = self.space.zeros() if self.box else direction.g  # This one is never projected.
        objective.gradient = self.gradient
        self.evaluations = np.zeros(self.space.count, np.int64)
        self._is_running = np.ones(self.space.count, bool)
        self._best = StoredBestPoint(self.space)

    def run(self, monitor: Callable[[], bool] | None) -> None:
        """`monitor` sees the start and each later iterate, and says whether to stop."""
        start = self._start()
        interruption = Status.STOPPED
        try:
            events = self._decide_and_act(start, rules.AT_START) | state.MOVED
            while True:
                if monitor and events & state.MOVED and monitor():
                    break
                if events & (state.IDLE | state.ENDED):
                    events |= self._begin_look()
                if events & state.ENDED:
                    self._count_evaluations()
                if not (events & state.GOES_ON or self._looks.point):
                    break
                if self.space.charge_round():
                    self.problems.compile()
                    self.direction.take_up_kernels(self.problems)
                trial = self._evaluate(self.problems.coefficients.search.step, self._looks.point)
                events = self._decide_and_act(trial, rules.AT_TRIAL)
                if self._looks.point:
                    events = self._looks.go_on(events)
        except EvaluationsSpentError:
            interruption = Status.MAX_ITERATIONS
        self._count_evaluations()
        progress = self.problems.each.progress
        progress.status = np.where(progress.status == RUNNING, interruption, progress.status)
        self._return_to_best()

    def _start(self) -> Trial:
        objective = self.objective
        values, gradient = objective(self.space.copy(self.x))
        trial = self._measure(0.0, self.x, values, gradient)
        exponent = columns.exponent_of(trial.seen[_GRADIENT_NORM])
        objective.rescale(columns.if_extreme(exponent, self.x.dtype))
        if objective.is_scaled:
            trial = self._measure(0.0, self.x, values, objective.scaled(gradient))

        settings = self._settings()
        kind = type(self.search)
        formulas = state.Formulas(kind.judge, kind.next_step, self.direction.beta)
        self.problems = Problems(
            self.space.count, settings, formulas, self.space.compiling.kernels.runs_host_loops
        )
        self._looks = Looks(objective, self.problems, may_converge=self.limits.gtol is None)
        each = self.problems.each
        x_norm = self.space.max_abs(self.x)
        each.iterate.step_scale = np.where(x_norm > 0, _FIRST_STEP * x_norm, 1.0)
        each.goal.unit = np.ldexp(1.0, -objective.exponent)
        each.goal.gtol = np.ldexp(settings.gtol, -objective.exponent)
        each.goal.far = each.iterate.step_scale / epsilon(self.x.dtype)
        if (trial.seen[_GRADIENT_NORM] <= each.goal.gtol).any():
            each.goal.negligible_step = epsilon(self.x.dtype) ** _NEGLIGIBLE_POWER * self._least_entry()
        return trial

    def _least_entry(self) -> HostArray:
        """The least magnitude in each problem's x that is not zero, or 0 if there is none."""
        xp = self.space.backend.xp
        inverses = 1 / xp.where(self.x.array == 0, xp.inf, self.x.array)
        largest = self.space.max_abs(self.space.kernels.view(inverses, self.x.dtype))
        return np.where(largest > 0, 1 / largest, 0.0)

    def _settings(self) -> state.Settings:
        eps = epsilon(self.x.dtype)
        value_eps = epsilon(self.objective.value_dtype)
        default_gtol = 1e-4 if self.objective.value_dtype == FLOAT32 else 1e-6
        constants = {"eps": eps, "root_eps": eps**0.5, "noise": eps**0.5, "extends": True}
        constants |= self.search.constants(eps, self.direction.curvature)
        settings: state.Settings = record(
            state.Settings,
            line=record(Constants, **constants),
            gtol=default_gtol if self.limits.gtol is None else self.limits.gtol,
            is_relative=self.limits.gtol is None,
            resolution=self.objective.differences.resolution if self.objective.differences else 0.0,
            saddle_noise=10 * value_eps,
            xtol=self.limits.xtol,
            is_enclosed=bool(self.box and self.box.is_finite()),
            maxiter=self.limits.maxiter,
            size=self.space.size,
            **self.direction.settings,
        )
        return settings

    def _point(self, step: Coefficient) -> Block:
        point = self.space.kernels.empty_like(self.x)
        self.space.kernels.axpby(point, 1.0, self.x, step, self.direction.d)
        return self.box.project(point) if self.box else point

    def _evaluate(self, step: Coefficient, probes: Block | None = None) -> Trial:
        """The problems that are being looked into take their points from `probes`."""
        point = self._point(step)
        if probes:
            self.space.copy_where(point, self._looks.held, probes)
        # The objective takes its argument away, and only the box needs the point afterwards.
        values, gradient = self.objective(self.space.copy(point) if self.box else point)
        trial = self._measure(step, point, values, gradient)
        if probes:
            self._looks.see(trial.seen[_VALUE], gradient)
        if self.box and (_is_undefined(trial) & ~self._looks.held).any():
            return self._retried_inside(self.box, trial, point)
        return trial

    def _retried_inside(self, box: Box, trial: Trial, point: Block) -> Trial:
        """f may be undefined just on a bound, as 0 log 0 is. That bound would then block every search."""
        which = _is_undefined(trial) & ~self._looks.held
        inner = box.opened(which, self.x, point)
        if inner is None:
            return trial
        point = inner.project(point)
        values, gradient = self.objective(self.space.copy(point))
        given = box.lower, box.upper
        box.lower, box.upper = inner.lower, inner.upper
        trial = self._measure(trial.step, point, values, gradient)
        if _is_undefined(trial)[which].all():  # The bounds were not the cause.
            box.lower, box.upper = given
        return trial

    def _measure(self, step: Coefficient, point: Block, values: Array, gradient: Block) -> Trial:
        d = self.direction.d
        comm = self.space.comm
        projected, chord = self.box.at_trial(point, gradient, self.x, step, d) if self.box else (gradient, d)
        z = self.direction.preconditioned(projected)
        seen = np.zeros((len(ROW_OF), self.space.count))
        line = d if self.box else None
        self.space.kernels.measure_trial(seen, values, projected, self.direction.g, chord, z, line)
        if comm.distributed:
            if comm.rank > 0:  # Each rank has the whole value, so only one may add it to the sums.
                seen[_VALUE] = 0
            gradient_norm = comm.allreduce_max(seen[_GRADIENT_NORM])
            seen = comm.on(HOST).allreduce(seen)
            seen[_GRADIENT_NORM] = gradient_norm
        if self.objective.is_scaled:
            seen[_VALUE] = np.ldexp(seen[_VALUE], -self.objective.exponent)
        return Trial(step, gradient, projected, chord, seen)

    def _decide_and_act(self, trial: Trial, place: int) -> int:
        """Run the rules, do to the vectors what they ask, and give their events."""
        events = self.problems.decide(trial.seen, place)
        each = self.problems.each
        if events & state.LOWEST and self.objective.limit < np.inf:
            self._store_best(each.move.is_lowest, trial.step)
            self._best.store_gradient(each.move.is_lowest, trial.gradient)
        elif events & state.LEFT_BEST and not self._best.gradient:
            self._store_best(each.move.leaves_best, each.move.best_step)
        if events & state.FINISHED:
            self.direction.take_step(self.problems, events, trial.projected, trial.chord)
            if self.box:
                finished = each.move.finished > 0
                self.space.copy_where(self.x, finished, self.box.trial)
                self.space.copy_where(self.gradient, finished, trial.gradient)
        if events & state.STARTING:
            self.direction.update(self.problems, trial.seen[ROW_OF["new_new"]])
            if self.box:
                self.box.restrict(self.direction.d, self.x, self.direction.g)
        if events & state.STATIONARY:
            events |= self._leave_saddles(
                (each.move.finished > 0) & (each.progress.status == Status.CONVERGED)
            )
        return events

    def _leave_saddles(self, stationary: HostArray) -> int:
        """Where the direction knows of negative curvature, go down it, and take that as a step."""
        found = self.direction.negative_curvature(stationary)
        if found is None:
            return 0
        downhill, searching = found
        self.space.copy_where(self.direction.d, searching, downhill)
        each = self.problems.each
        length = np.maximum(self.space.max_abs(self.x), 1.0)
        events = 0
        for _ in range(_SADDLE_TRIALS):
            iterations = each.progress.iterations
            each.search.probe = length * searching
            events |= self._decide_and_act(self._evaluate(length * searching), rules.AT_PROBE)
            searching = searching & (each.progress.iterations == iterations)
            if not searching.any():
                break
            length = length / 4
        return events

    def _begin_look(self) -> int:
        """If differences have found better steps, it gives the events of beginning anew with those."""
        stuck = self._looks.due()
        if not stuck.any():
            return 0
        events = 0
        if differences := self.objective.differences:
            each = self.problems.each
            value = np.ldexp(each.iterate.value, self.objective.exponent)
            each.search.begins_anew = anew = differences.learn_again(self.x, self.space.as_sums(value), stuck)
            if anew.any():
                events = self._decide_and_act(self._evaluate(0.0), rules.AT_ITERATE)
                stuck = stuck & ~anew
        self._looks.begin(stuck, self.x, self.gradient, self.direction.g)
        return events

    def _store_best(self, which: HostArray, step: Coefficient) -> None:
        self._best.store_x(which, self._point(np.where(which, step, 0.0)))

    def _return_to_best(self) -> None:
        each = self.problems.each
        is_worse = (each.progress.status != Status.CONVERGED) & (each.best.value < each.iterate.value)
        if not is_worse.any():
            return
        gradient = self._best.gradient
        if not gradient:
            self._store_best(is_worse & ~np.isnan(each.best.step), each.best.step)
        self.space.copy_where(self.x, is_worse, self._best.x or self.x)
        if not gradient:
            calls = self.objective.calls
            _, gradient = self.objective(self.space.copy(self.x))
            self.evaluations += is_worse * (self.objective.calls - calls)
        self.space.copy_where(self.gradient, is_worse, gradient)
        each.iterate.value = np.where(is_worse, each.best.value, each.iterate.value)
        each.iterate.gradient_norm = np.where(is_worse, each.best.gradient_norm, each.iterate.gradient_norm)

    def _count_evaluations(self) -> None:
        self.evaluations[self._is_running] = self.objective.calls
        self._is_running = self._looks.is_open()
