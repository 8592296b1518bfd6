"""The loop that all minimisers share. Each round evaluates one trial point for every problem.

A problem whose trial is accepted takes a new direction in the same round, so that no line search waits
for another. The vectors stay on the device; the decisions are made on the host, from one small read.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray, epsilon
from gpucg.kernels import columns
from gpucg.line_search.base import Bracket, LineSearch
from gpucg.nonlinear.directions.base import Direction, Step
from gpucg.nonlinear.search import assess_trial
from gpucg.nonlinear.state import Best, Evaluation, GradientProducts, Iterate, Progress, State, Trial
from gpucg.nonlinear.stopping import Stopping, stopped_by_callback
from gpucg.status import RUNNING, Status

_FIRST_STEP = 0.01  # The first trial moves x by this share of its largest entry.


class Driver:
    """The parts of a method, and its vectors. All else that changes is in a `State`."""

    def __init__(self, direction: Direction, search: LineSearch, stopping: Stopping) -> None:
        self.direction, self.search, self.stopping = direction, search, stopping
        self.objective, self.space, self.kernels = stopping.objective, direction.space, direction.kernels
        self.x, self.g, self.d = direction.x, direction.g, direction.d
        self._best_x: Block | None = None

    def run(self, monitor: Callable[[State], bool] | None) -> State:
        """`monitor` sees the start and each later iterate, and says whether to stop."""
        state, moved = self._start(), True
        while True:
            if monitor and moved and monitor(state):
                state = stopped_by_callback(state)
            if not state.running.any():
                return self._return_to_best(state)
            before, state = state, self._round(state)
            moved = bool((state.progress.iterations > before.progress.iterations).any())

    def _start(self) -> State:
        objective, count, eps = self.objective, self.space.count, epsilon(self.x.dtype)
        values, gradient = objective(self.kernels.load(self.x.array, self.x.dtype))
        seen, x_norm = self._read(values, gradient), columns.max_abs(self.kernels, self.space.comm, self.x)
        objective.exponent = columns.if_extreme(columns.exponent_of(seen.gradient_norm), self.x.dtype)
        if objective.exponent.any():
            seen = self._read(values, gradient := objective.scaled(gradient))
        self.kernels.axpby(self.g, 1.0, gradient)
        scale, zero, none = (
            np.where(x_norm > 0, _FIRST_STEP * x_norm, 1.0),
            np.zeros(count),
            np.zeros(count, int),
        )
        # Falling this far below the start is beyond anything that the start's scale can explain.
        floor = seen.value - (np.abs(seen.value) + scale * np.sqrt(seen.products.new)) / eps**2
        state = State(
            Iterate(seen.value, seen.gradient_norm, zero, scale, floor),
            Progress(none, none, none, none, seen.gradient_norm),
            Trial(zero, none > 0, none > 0),
            Bracket.closed(count, eps, self.direction.curvature),
            Best(seen.value, zero),
            np.full(count, RUNNING),
        )
        everyone = state.running
        state = self.stopping.after_search(state, everyone, np.full(count, np.inf))
        state = self._new_direction(state, Step(everyone, everyone, ~everyone, zero, seen, scale))
        return self._counted(state, everyone, 0)

    def _round(self, state: State) -> State:
        running, calls, failed = state.running, self.objective.calls, state.trial.ends_search
        alpha, point = state.trial.step * running, self.kernels.empty_like(self.x)
        self.kernels.axpby(point, 1.0, self.x, alpha, self.d)
        values, gradient = self.objective(point)
        seen = self._read(values, gradient)
        state, accepted = assess_trial(state, seen, self.search, self.stopping, self.direction.conjugate)
        if (finished := running & (accepted | failed)).any():
            alpha, failed = alpha * finished, failed & finished
            length = alpha * np.sqrt(seen.products.dd)
            scale = np.where((alpha > 0) & ~failed, length, state.iterate.step_scale)
            taken = Step(finished, failed, failed, alpha, seen, scale)
            state = self._accept_step(state, taken, gradient)
            state = self.stopping.after_search(state, finished, np.where(failed, np.inf, length))
            state = self._new_direction(state, taken)
        return self._counted(state, running, calls)

    def _accept_step(self, state: State, taken: Step, gradient: Block) -> State:
        finished, moved, old = taken.finished, taken.step > 0, state.progress
        best = self._keep_best(state.best, finished, taken.step)
        self.direction.update(taken, gradient)
        self.kernels.axpby(self.x, 1.0, self.x, taken.step, self.d)
        self.space.copy_where(self.g, finished, gradient)
        iterate = _arrived(state.iterate, finished, taken.seen)._replace(
            step=np.where(moved, taken.step, state.iterate.step), step_scale=taken.step_scale
        )
        progress = Progress(
            old.iterations + moved,
            old.evaluations,
            np.where(finished, (old.failed_searches + 1) * taken.failed, old.failed_searches),
            np.where(iterate.gradient_norm < old.least_gradient_norm, 0, old.stalled_searches + finished),
            np.fmin(old.least_gradient_norm, iterate.gradient_norm),
        )
        trial = state.trial._replace(mismatch=state.trial.mismatch & (taken.failed | ~finished))
        return State(iterate, progress, trial, state.bracket, best, state.status)

    def _new_direction(self, state: State, taken: Step) -> State:
        if not (starting := taken.finished & state.running).any():
            return state
        first = self.direction.new_direction(taken._replace(finished=starting))
        if not self.search.extends:  # Then only the first guess can lengthen the steps.
            first = first * self.direction.initial_step_factor
        trial = state.trial._replace(step=np.where(starting & np.isfinite(first), first, state.trial.step))
        return replace(
            state, trial=trial, bracket=state.bracket._replace(trials=state.bracket.trials * ~starting)
        )

    def _keep_best(self, best: Best, leaving: HostArray, step: HostArray) -> Best:
        """The problems in `leaving` are about to move by `step`. Store each lowest point that this leaves."""
        left = leaving & ~np.isnan(best.step) & (best.step != step)
        if left.any():
            point, self._best_x = self.space.zeros(), self._best_x or self.space.zeros()
            self.kernels.axpby(point, 1.0, self.x, np.where(left, best.step, 0.0), self.d)
            self.space.copy_where(self._best_x, left, point)
        return Best(
            best.value, np.where(left, np.nan, np.where(leaving & (best.step == step), 0.0, best.step))
        )

    def _return_to_best(self, state: State) -> State:
        if not (worse := (state.status != Status.CONVERGED) & (state.best.value < state.iterate.value)).any():
            return state
        calls = self.objective.calls
        self._keep_best(state.best, worse, np.zeros(self.space.count))
        self.space.copy_where(self.x, worse, self._best_x or self.x)
        values, gradient = self.objective(self.kernels.load(self.x.array, self.x.dtype))
        iterate = _arrived(state.iterate, worse, self._read(values, gradient))
        self.space.copy_where(self.g, worse, gradient)
        return self._counted(replace(state, iterate=iterate), worse, calls)

    def _counted(self, state: State, problems: HostArray, earlier_calls: int) -> State:
        evaluations = state.progress.evaluations + problems * (self.objective.calls - earlier_calls)
        return replace(state, progress=state.progress._replace(evaluations=evaluations))

    def _read(self, values: Array, gradient: Block) -> Evaluation:
        kernels, xp = self.kernels, self.kernels.xp
        head = xp.stack([values, *self.direction.preconditioned_products(gradient)])
        table = xp.concat([head, kernels.gradient_products(gradient, self.g, self.d)])
        everyone = np.array(self.space.comm.allgather(columns.read(kernels, table)))
        sums, norm = everyone[:, 1:-1].sum(axis=0), everyone[:, -1].max(axis=0)
        value = np.ldexp(everyone[0, 0], -self.objective.exponent)
        return Evaluation(value, norm, GradientProducts(*sums[-7:]), sums[:-7])


def _arrived(iterate: Iterate, problems: HostArray, seen: Evaluation) -> Iterate:
    value, norm = np.where(problems, seen[:2], iterate[:2])
    return iterate._replace(value=value, gradient_norm=norm)
