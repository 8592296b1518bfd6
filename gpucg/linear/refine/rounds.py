"""One round of refinement: run a strategy on A e = r, and keep x + e where it is better."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from gpucg.backends.storage import FLOAT32, Block, HostArray, epsilon, single_dtype
from gpucg.kernels import columns
from gpucg.kernels.scalars import TARGET_MET, Row
from gpucg.krylov.cg import ConjugateGradients
from gpucg.krylov.iteration import Iteration, Observer
from gpucg.krylov.recurrence import System
from gpucg.linear.auto import renting
from gpucg.linear.auto.forecast import Forecast
from gpucg.linear.auto.policy import Policy
from gpucg.linear.auto.strategy import Evidence, Strategy
from gpucg.linear.refine.solution import Solution
from gpucg.linear.system.problem import Problem
from gpucg.operators.inverse import ApproximateInverse
from gpucg.status import Status

_SINGLE_REDUCTION = 3e-5  # One round in single precision can be trusted to gain this much.
_LEAST_SINGLE_STEPS = 100
# These are shares of x.
_SETTLED = 1e-3
_LARGE_STEP = 0.5


class Monitor(Observer, Protocol):
    """It shows the rounds to the user."""

    stopped: bool

    def begin_round(
        self,
        iterations: HostArray,
        norm: HostArray,
        exponent: HostArray,
        preconditioner: str,
        corrected: Callable[[Block], Block],
    ) -> None:
        """`corrected` makes a new x from the recurrence's correction."""


class Rounds:
    """Runs the rounds for the columns `chunk` of a problem."""

    def __init__(self, problem: Problem, chunk: HostArray, monitor: Monitor | None) -> None:
        self.problem = problem
        self.chunk = chunk
        self.monitor = monitor
        self.snapshots: Observer | None = None  # They are taken in the first round.
        self.indefinite_rows: HostArray | None = None  # Where M has proved each column's matrix indefinite.
        self.last_M: ApproximateInverse | None = None
        self.failed_step: Block | None = None  # That of the last round which stalled or broke down.
        self.is_settled = np.zeros(len(chunk), bool)  # That step hardly moved x.

    @property
    def were_stopped(self) -> bool:
        return bool(self.monitor and self.monitor.stopped)

    def may_substitute(self, strategy: Strategy) -> bool:
        """Whether M alone should solve A e = r. A GPU replays a step of CG faster than it launches M."""
        M = strategy.M.operator
        setup = self.problem.setup
        if (
            not (M and M.is_exact and setup.backend.on_host)
            or M.is_singular
            or setup.nullspace
            or self.monitor
        ):
            return False
        return strategy.method is ConjugateGradients and not strategy.is_mixed

    def substitute(self, solution: Solution, strategy: Strategy) -> None:
        """Take the step x += M r, and keep it where it is better. It proves nothing if it fails."""
        system = self._system(solution, strategy)
        exponent = columns.extreme_exponent(solution.norm, FLOAT32)
        r = _normalised_residual(solution, strategy, exponent)
        correction = system.precondition(r, system.kernels.zeros_like(r))
        del r
        x, r, norm = _candidate(solution, correction, exponent)
        solution.iterations = solution.iterations + solution.running
        solution.accept(solution.running & (norm < solution.norm), x, r, norm)

    def correct(self, solution: Solution, policy: Policy) -> Evidence:
        strategy = policy.strategy
        running = solution.running
        system = self._system(solution, strategy)
        aim = _norm_to_aim_at(solution, strategy)
        # Even in double precision, r must suit a preconditioner that works in single.
        exponent = columns.extreme_exponent(solution.norm, FLOAT32)
        r = _normalised_residual(solution, strategy, exponent)
        step_limit = policy.step_limit
        limit = running * (step_limit - solution.iterations)
        if strategy.is_mixed:  # Single precision that takes longer than this is not going to arrive.
            limit = np.minimum(limit, max(self.problem.setup.size, _LEAST_SINGLE_STEPS))
        is_indefinite = self._is_proved_indefinite(strategy)
        limit[is_indefinite] = 0

        if self.monitor:
            self.monitor.begin_round(
                solution.iterations,
                solution.norm,
                exponent,
                strategy.M.name,
                lambda correction: _corrected(solution, correction, exponent, may_overwrite=False),
            )
        target = np.ldexp(aim, -exponent)
        budget = policy.first_budget(solution.norm[running], aim[running])
        forecast = Forecast(strategy.method, len(target)) if budget < math.inf else None
        observers = [each for each in (self.snapshots, self.monitor, forecast) if each]
        self.snapshots = None
        cache = self.problem.setup.recurrences
        iteration = Iteration(strategy.method, system, r, target, limit, observers, cache)
        was_cut_short = False
        while not was_cut_short and renting.advance(
            iteration, budget, self.problem.compiling, lambda: self._system(solution, strategy)
        ):
            assert forecast
            next_budget = policy.next_budget(forecast.prognosis(), int(solution.iterations.max()))
            was_cut_short = next_budget is None
            budget = next_budget or 0
        correction, table = iteration.finish()
        if iteration.system.project:
            iteration.system.project(correction)

        x, r, norm = _candidate(solution, correction, exponent)
        del correction
        solution.iterations = solution.iterations + np.maximum(table[Row.STEPS], 0).astype(np.int64)
        is_at_limit = solution.iterations >= step_limit
        table[Row.STATUS, is_indefinite] = Status.NOT_POSITIVE_DEFINITE
        evidence = Evidence(running, table[Row.STATUS], is_at_limit, solution.norm, aim, norm, was_cut_short)
        is_better = _is_better(evidence)
        has_failed = running & ~(norm <= np.maximum(solution.norm / 2, solution.equations.tolerance))
        if np.count_nonzero(has_failed) and np.count_nonzero(has_failed & ~evidence.was_interrupted):
            is_better |= self._examine_failure(solution, evidence, x)
        solution.accept(is_better, x, r, norm)
        return evidence

    def _examine_failure(self, solution: Solution, evidence: Evidence, candidate: Block) -> HostArray:
        """Note how the round has failed, and say where the candidate is better despite its residual."""
        equations = solution.equations
        kernels = equations.kernels
        step = self.failed_step = kernels.zeros_like(candidate)
        kernels.axpby(step, 1.0, candidate, -1.0, solution.x)
        moved, size = (columns.norms(kernels, equations.A.comm, block) for block in (step, solution.x))
        self.is_settled = np.where(evidence.ran, moved < _SETTLED * size, self.is_settled)
        is_in_doubt = evidence.stalled & (evidence.ending == TARGET_MET) & ~(moved < _LARGE_STEP * size)
        if is_in_doubt.any():
            is_in_doubt &= equations.is_surely_nearer(candidate, solution.x)
        return np.asarray(is_in_doubt)

    def _system(self, solution: Solution, strategy: Strategy) -> System:
        M = strategy.M.operator
        if M and not strategy.M.is_for_chunk:
            M = self.problem.layout.spread("M", M, self.chunk)
        if M and M.indefinite_rows is not None:
            self.indefinite_rows = np.broadcast_to(M.indefinite_rows, self.chunk.shape)
        self.last_M = M
        if strategy.M.is_compiled:
            self.problem.compiling.buy()
        equations = solution.equations
        equations.kernels = self.problem.kernels
        system = System(equations.kernels, equations.A, strategy.deflated_M or M, bool(self.monitor))
        nullspace = self.problem.setup.nullspace
        return nullspace.kept_out_of(system, strategy.method, equations.b.dtype) if nullspace else system

    def _is_proved_indefinite(self, strategy: Strategy) -> HostArray | slice:
        """The columns for which the present M has that proof. Another M may still try them."""
        M = strategy.M.operator
        if M and M.indefinite_rows is not None and self.indefinite_rows is not None:
            return self.indefinite_rows >= 0
        return slice(0)


def _norm_to_aim_at(solution: Solution, strategy: Strategy) -> HostArray:
    """The residual norm at which the recurrence stops. Below rounding level, it would only drift."""
    equations = solution.equations
    if strategy.is_mixed:
        floor = _SINGLE_REDUCTION * solution.norm
    else:
        eps = epsilon(equations.b.dtype)
        floor = np.minimum(eps**0.25 * solution.norm, eps * np.maximum(equations.b_norm, solution.norm))
    aim = equations.tolerance
    has_iterated = solution.iterations > solution.iterations_at_start
    if np.count_nonzero(has_iterated):
        # The recurrence's residual has been too hopeful once, so aim lower.
        aim = aim * np.where(has_iterated, 0.5 ** (1 + solution.near_misses), 1.0)
    return np.asarray(np.maximum(aim, floor))


def _normalised_residual(solution: Solution, strategy: Strategy, exponent: HostArray) -> Block:
    """r times 2**−exponent in the working precision, and zero where a system has ended."""
    kernels = solution.equations.kernels
    running = solution.running
    r = solution.take_residual()
    dtype = single_dtype(r.dtype) if strategy.is_mixed else r.dtype
    must_copy = dtype != r.dtype or r is solution.equations.b
    if np.count_nonzero(running) == len(running) and not np.count_nonzero(exponent):
        return kernels.load(r.array, dtype) if must_copy else r
    if r is solution.equations.b and np.count_nonzero(exponent):  # ldexp may write to its input.
        r = kernels.load(r.array, r.dtype)
    out = kernels.zeros(r.rows, r.columns, dtype) if must_copy else r
    columns.ldexp(kernels, r, -exponent, out, running)
    return out


def _candidate(solution: Solution, correction: Block, exponent: HostArray) -> tuple[Block, Block, HostArray]:
    """The corrected x, its residual, and the norms of that. It may overwrite the correction."""
    x = _corrected(solution, correction, exponent, may_overwrite=True)
    solution.equations.round_x(x)
    return x, *solution.equations.residual(x)


def _corrected(solution: Solution, correction: Block, exponent: HostArray, may_overwrite: bool) -> Block:
    """x + 2**exponent · correction"""
    kernels = solution.equations.kernels
    is_in_place = may_overwrite and correction.dtype == solution.x.dtype
    if is_in_place and solution.is_zero and not np.count_nonzero(exponent):
        return correction
    out = correction if is_in_place else kernels.zeros_like(solution.x)
    largest_exponent = np.finfo(out.dtype).maxexp - 1
    kernels.axpby(out, 1.0, solution.x, np.ldexp(1.0, np.minimum(exponent, largest_exponent)), correction)
    return out


def _is_better(evidence: Evidence) -> HostArray:
    """CG lowers the error even while the residual grows, so its unfinished work is kept too."""
    is_better = evidence.norm_after < evidence.norm_before
    if np.count_nonzero(is_better) < len(is_better):
        is_better |= evidence.was_interrupted & np.isfinite(evidence.norm_after)
    return np.asarray(evidence.ran & is_better)
