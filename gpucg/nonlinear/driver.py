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
from gpucg.kernels.protocol import Coefficient
from gpucg.line_search import conditions
from gpucg.line_search.base import LineSearch
from gpucg.nonlinear import rules, state
from gpucg.nonlinear.directions.base import Direction
from gpucg.nonlinear.objective import EvaluationsSpentError, Objective
from gpucg.nonlinear.problems import Problems, problems_for
from gpucg.status import RUNNING, Status

_SADDLE_TRIALS = 15
_FIRST_STEP = 0.01  # The first trial moves x by this share of its largest entry.
_ROW = {name: row for row, name in enumerate(state.Evaluation._fields)}
_NORM = _ROW["gradient_norm"]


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


class Driver:
    problems: Problems

    def __init__(
        self, objective: Objective, direction: Direction, search: LineSearch, limits: Limits
    ) -> None:
        self.objective, self.direction, self.search, self.limits = objective, direction, search, limits
        self.space, self.kernels, self.box = direction.space, direction.kernels, objective.box
        self.x, self.g, self.d = direction.x, direction.g, direction.d
        self.gradient = objective.gradient = self.space.zeros() if self.box else self.g  # Not projected.
        self.evaluations, self._counting = (
            np.zeros(self.space.count, np.int64),
            np.ones(self.space.count, bool),
        )
        self._best_x: Block | None = None
        self._best_gradient: Block | None = None  # Kept only if no evaluation can be spared to find it again.

    def run(self, monitor: Callable[[], bool] | None) -> None:
        """`monitor` sees the start and each later iterate, and says whether to stop."""
        trial, ending = self._start(), Status.STOPPED
        try:
            events = self._act(trial, rules.AT_START) | state.MOVED
            while True:
                if events & state.ENDED:
                    self._count_evaluations()
                if (monitor and events & state.MOVED and monitor()) or not events & state.GOES_ON:
                    break
                events = self._act(self._evaluate(self.problems.coefficient("trial")), rules.AT_TRIAL)
        except EvaluationsSpentError:
            ending = Status.MAX_ITERATIONS
        self._count_evaluations()
        self.problems["status"] = np.where(self._counting, ending, self.problems["status"])
        self._return_to_best()

    def _start(self) -> Trial:
        objective, limits, dtype = self.objective, self.limits, self.x.dtype
        values, gradient = objective(self.space.copy(self.x))
        trial = self._survey(0.0, self.x, values, gradient)
        objective.rescale(columns.if_extreme(columns.exponent_of(trial.seen[_NORM]), dtype))
        if objective.is_scaled:
            trial = self._survey(0.0, self.x, values, objective.scaled(gradient))
        eps, default = epsilon(dtype), 1e-4 if objective.value_dtype == FLOAT32 else 1e-6
        gtol = default if limits.gtol is None else limits.gtol
        self.problems = problems = problems_for(
            self.space.count,
            **{"noise": eps**0.5} | self.search.constants(eps, self.direction.curvature),
            **self.direction.settings,
            search=conditions.NAMES.index(self.search.name),
            extends=self.search.extends,
            eps=eps,
            root_eps=eps**0.5,
            gtol=gtol,
            is_relative=limits.gtol is None,
            resolution=objective.by_differences * epsilon(objective.value_dtype) ** (2 / 3) / 4,
            saddle_noise=10 * epsilon(objective.value_dtype),
            xtol=limits.xtol,
            maxiter=limits.maxiter,
            size=self.space.size,
        )
        x_norm = columns.max_abs(self.kernels, self.space.comm, self.x)
        problems["step_scale"] = np.where(x_norm > 0, _FIRST_STEP * x_norm, 1.0)
        problems["unit"], problems["gtol"] = np.ldexp([[1.0], [gtol]], -objective.exponent)
        return trial

    def _point(self, step: Coefficient) -> Block:
        self.kernels.axpby(point := self.kernels.empty_like(self.x), 1.0, self.x, step, self.d)
        return self.box.project(point) if self.box else point

    def _evaluate(self, step: Coefficient) -> Trial:
        point = self._point(step)
        return self._survey(step, point, *self.objective(self.space.copy(point) if self.box else point))

    def _survey(self, step: Coefficient, point: Block, values: Array, gradient: Block) -> Trial:
        kernels, comm, projected, chord = self.kernels, self.space.comm, gradient, self.d
        if self.box:
            projected, chord = self.box.at_trial(point, gradient, self.x, step, self.d)
        seen = np.zeros((len(_ROW), self.space.count))
        z, line = self.direction.preconditioned(projected), self.d if self.box else None
        kernels.survey(seen, values, projected, self.g, chord, z, line)
        if comm.distributed:
            seen[0] = seen[0] if comm.rank == 0 else 0  # Each rank has the whole value, but for rounding.
            peak, seen = comm.allreduce_max(seen[_NORM]), comm.on(HOST).allreduce(seen)
            seen[_NORM] = peak
        if self.objective.is_scaled:
            seen[0] = np.ldexp(seen[0], -self.objective.exponent)
        return Trial(step, gradient, projected, chord, seen)

    def _act(self, trial: Trial, place: int) -> int:
        """Decide, and do to the vectors what the decisions ask."""
        problems, space = self.problems, self.space
        events = problems.decide(trial.seen, place)
        if events & state.LOWEST and self.objective.limit < np.inf:
            self._keep_best(lowest := problems["lowest"], trial.step)
            self._best_gradient = self._best_gradient or space.zeros()
            space.copy_where(self._best_gradient, lowest, trial.gradient)
        elif events & state.LEFT_BEST and not self._best_gradient:
            self._keep_best(problems["left_best"], problems["left_step"])
        if events & state.FINISHED:
            self.direction.take_step(problems, events, trial.projected, trial.chord)
            if self.box:
                space.copy_where(self.x, finished := problems["finished"] > 0, self.box.trial)
                space.copy_where(self.gradient, finished, trial.gradient)
        if events & state.STARTING:
            self.direction.turn(problems, trial.seen[_ROW["new"]])
            if self.box:
                self.box.restrict(self.d, self.x, self.g)
        if events & state.STATIONARY:
            events |= self._leave_saddles(
                (problems["finished"] > 0) & (problems["status"] == Status.CONVERGED)
            )
        return events

    def _leave_saddles(self, stationary: HostArray) -> int:
        """Where the direction knows of negative curvature, go down it, and take that as a step."""
        if (downhill := self.direction.negative_curvature(stationary)) is None:
            return 0
        (v, searching), events = downhill, 0
        length = np.maximum(columns.max_abs(self.kernels, self.space.comm, self.x), 1.0)
        self.space.copy_where(self.d, searching, v)
        for _ in range(_SADDLE_TRIALS):
            self.problems["probe"], before = length * searching, self.problems["iterations"]
            events |= self._act(self._evaluate(length * searching), rules.AT_PROBE)
            if not (searching := searching & (self.problems["iterations"] == before)).any():
                break
            length = length / 4
        return events

    def _keep_best(self, which: HostArray, step: Coefficient) -> None:
        self._best_x = self._best_x or self.space.zeros()
        self.space.copy_where(self._best_x, which, self._point(np.where(which, step, 0.0)))

    def _return_to_best(self) -> None:
        problems, space, gradient = self.problems, self.space, self._best_gradient
        worse = (problems["status"] != Status.CONVERGED) & (problems["best_value"] < problems["value"])
        if not worse.any():
            return
        if not gradient:
            self._keep_best(worse & ~np.isnan(problems["best_step"]), problems["best_step"])
        space.copy_where(self.x, worse, self._best_x or self.x)
        if not gradient:
            calls, gradient = self.objective.calls, self.objective(space.copy(self.x))[1]
            self.evaluations += worse * (self.objective.calls - calls)
        space.copy_where(self.gradient, worse, gradient)
        for name in "value", "gradient_norm":
            problems[name] = np.where(worse, problems[f"best_{name}"], problems[name])

    def _count_evaluations(self) -> None:
        self.evaluations[self._counting] = self.objective.calls
        self._counting = self.problems["status"] == RUNNING
