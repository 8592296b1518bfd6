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
from gpucg.nonlinear.objective import EvaluationsSpentError
from gpucg.nonlinear.search import assess_trial
from gpucg.nonlinear.state import Best, Evaluation, GradientProducts, Iterate, Progress, State, Trial
from gpucg.nonlinear.stopping import Stopping, out_of_evaluations, stopped_by_callback
from gpucg.status import RUNNING, Status

_SADDLE_TRIALS = 15
_FIRST_STEP = 0.01  # The first trial moves x by this share of its largest entry.


class Driver:
    """The parts of a method, and its vectors. All else that changes is in a `State`."""

    def __init__(self, direction: Direction, search: LineSearch, stopping: Stopping) -> None:
        self.direction, self.search, self.stopping = direction, search, stopping
        self.objective, self.space, self.kernels = stopping.objective, direction.space, direction.kernels
        self.x, self.g, self.d = direction.x, direction.g, direction.d
        self._best_x: Block | None = None
        self._best: tuple[Block, Block, Iterate] | None = (
            None  # x, g and more, if no evaluation can be spared.
        )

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
        state = State(
            Iterate(
                seen.value,
                seen.gradient_norm,
                zero,
                scale,
                _unbounded_below(seen, scale, eps),
                seen.gradient_norm,
            ),
            Progress(none, none, none, none, seen.gradient_norm),
            Trial(zero, none > 0, none > 0),
            Bracket.closed(count, eps, self.direction.curvature),
            Best(seen.value, zero),
            np.full(count, RUNNING),
        )
        everyone = state.running
        self._remember(state, everyone, zero, seen, gradient)
        state = self._finish_search(
            state, Step(everyone, everyone, ~everyone, zero, seen, scale), np.inf + zero
        )
        return self._counted(state, everyone, 0)

    def _round(self, state: State) -> State:
        running, calls, failed = state.running, self.objective.calls, state.trial.ends_search
        alpha, point = state.trial.step * running, self.kernels.empty_like(self.x)
        self.kernels.axpby(point, 1.0, self.x, alpha, self.d)
        try:
            values, gradient = self.objective(point)
        except EvaluationsSpentError:
            return self._counted(out_of_evaluations(state), running, calls)
        seen = self._read(values, gradient)
        self._remember(state, running & (seen.value <= state.best.value), alpha, seen, gradient)
        state, accepted = assess_trial(state, seen, self.search, self.stopping, self.direction.conjugate)
        if (finished := running & (accepted | failed)).any():
            alpha, failed = alpha * finished, failed & finished
            length = alpha * np.sqrt(seen.products.dd)
            scale = np.where((alpha > 0) & ~failed, length, state.iterate.step_scale)
            taken = Step(finished, failed, failed, alpha, seen, scale)
            state = self._accept_step(state, taken, gradient)
            state = self._finish_search(state, taken, np.where(failed, np.inf, length))
        return self._counted(state, running, calls)

    def _finish_search(self, state: State, taken: Step, length: HostArray) -> State:
        state = self.stopping.after_search(state, taken.finished, length)
        try:
            state = self._new_direction(state, taken)
            if (stationary := taken.finished & (state.status == Status.CONVERGED)).any():
                state = self._leave_saddles(state, stationary, taken.step_scale)
        except EvaluationsSpentError:  # The Hessian came from differences.
            return out_of_evaluations(state)
        return state

    def _leave_saddles(self, state: State, stationary: HostArray, scale: HostArray) -> State:
        """Where the direction knows of negative curvature, go down it, and take that as a step."""
        if (downhill := self.direction.negative_curvature(stationary)) is None:
            return state
        x_norm = columns.max_abs(self.kernels, self.space.comm, self.x)
        (v, searching), length, zero = downhill, np.maximum(x_norm, 1.0), np.zeros(len(scale))
        noise = 10 * epsilon(self.objective.value_dtype) * np.abs(state.iterate.value)
        self.space.copy_where(self.d, searching, v)
        for _ in range(_SADDLE_TRIALS):
            point = self.kernels.empty_like(self.x)
            self.kernels.axpby(point, 1.0, self.x, length * searching, self.d)
            values, gradient = self.objective(point)
            seen = self._read(values, gradient)
            if (
                lower := searching & (seen.value < state.iterate.value - noise) & np.isfinite(seen.value)
            ).any():
                taken = Step(
                    lower, lower, np.zeros_like(lower), length * lower, seen, np.where(lower, length, scale)
                )
                self._remember(state, lower, taken.step, seen, gradient)
                best = Best(*np.where(lower, (seen.value, length), state.best))
                state = self._accept_step(replace(state, best=best), taken, gradient)
                old, floor = state.iterate, _unbounded_below(seen, length, state.bracket.eps)
                scales = (
                    np.fmin(floor, old.unbounded_below),
                    np.fmax(seen.gradient_norm, old.first_gradient_norm),
                )
                iterate = Iterate(*old[:4], *np.where(lower, scales, old[4:]))
                state = replace(state, iterate=iterate, status=np.where(lower, RUNNING, state.status))
                state = self._finish_search(state, taken, np.inf + zero)
            if not (searching := searching & ~lower).any():
                break
            length = length / 4
        return state

    def _remember(
        self, state: State, lowest: HostArray, step: HostArray, seen: Evaluation, gradient: Block
    ) -> None:
        """Under a limit on evaluations, none may be left for going back to the lowest point."""
        if self.objective.limit < np.inf and lowest.any():
            x, g, iterate = self._best or (self.space.zeros(), self.space.zeros(), state.iterate)
            self.kernels.axpby(point := self.space.zeros(), 1.0, self.x, step, self.d)
            self.space.copy_where(x, lowest, point)
            self.space.copy_where(g, lowest, gradient)
            self._best = x, g, _arrived(iterate, lowest, seen)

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
        if self._best:
            self.space.copy_where(self.x, worse, self._best[0])
            self.space.copy_where(self.g, worse, self._best[1])
            return replace(state, iterate=_arrived(state.iterate, worse, self._best[2]))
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


def _unbounded_below(seen: Evaluation, scale: HostArray, eps: float) -> HostArray:
    """Falling this far below a point is beyond anything that the scales there can explain."""
    return np.asarray(seen.value - (np.abs(seen.value) + scale * np.sqrt(seen.products.new)) / eps**2)


def _arrived(iterate: Iterate, problems: HostArray, seen: Evaluation | Iterate) -> Iterate:
    value, norm = np.where(problems, seen[:2], iterate[:2])
    return iterate._replace(value=value, gradient_norm=norm)
