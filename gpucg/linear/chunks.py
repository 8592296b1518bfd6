"""Solving all the systems of one call, a chunk of columns at a time."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from gpucg.backends.base import MutableBackend
from gpucg.backends.storage import Array, HostArray, single_dtype
from gpucg.kernels import columns
from gpucg.krylov.cg import ConjugateGradients
from gpucg.krylov.recurrence import Recurrence
from gpucg.linear.auto.policy import Policy
from gpucg.linear.options import METHODS
from gpucg.linear.recycling.recycler import Recycler, Recycling
from gpucg.linear.refine.equations import Equations
from gpucg.linear.refine.loop import refine
from gpucg.linear.refine.rescue import Rescue
from gpucg.linear.refine.rounds import Rounds
from gpucg.linear.refine.small_rows import refine_small_rows
from gpucg.linear.refine.solution import Solution
from gpucg.linear.report.diagnosis import diagnose
from gpucg.linear.report.monitor import Monitor
from gpucg.linear.report.outcome import Outcome
from gpucg.linear.system.problem import Chunk, Problem
from gpucg.linear.system.setup import Setup

_LEAST_BLOCK = 32
_TELLING = 1e3  # A solve that reduces its residual by less says little about the rate of convergence.
_REFINEMENT_VECTORS = 4  # These are b, x, a candidate and its residual.


def pose_system(problem: Problem, span: slice) -> tuple[Chunk, Equations]:
    chunk = Chunk(problem, span)
    return chunk, Equations(problem.kernels, chunk.A, chunk.b, chunk.b_norm, problem.rtol, chunk.atol)


def run(
    problem: Problem,
    monitor: Monitor | None,
    recycler: Recycler | None,
    pose: Callable[[Problem, slice], tuple[Chunk, Equations]] = pose_system,
) -> Outcome:
    """`pose` gives some columns, and the equations whose residual tells their success."""
    setup = problem.setup
    setup.wait_until_ready()
    width, method = _plan(problem, bool(monitor and monitor.every_step))
    strategy = setup.strategy
    is_mixed = setup.mixed and single_dtype(problem.dtype) != problem.dtype
    if is_mixed or method is not strategy.method:
        strategy = replace(strategy, method=method, is_mixed=is_mixed)
    # The room for x is taken first, so that it cannot run out when all the work has been done.
    home = problem.layout.home
    count = problem.layout.columns
    x = None
    if width < count and isinstance(home, MutableBackend):
        with home.activate():
            x = home.xp.empty((problem.layout.rows, count), dtype=problem.dtype)
        width = min(width, _plan(problem, every_step=False)[0])

    ladder = setup.ladder and setup.ladder.copy(problem.compiling)
    outcomes = []
    start = 0
    while start < count:
        span = slice(start, min(start + width, count))
        if ladder:
            ladder.later_columns = count - span.stop
        policy = Policy(strategy, ladder, setup.candidates, setup.size, problem.maxiter)
        try:
            outcome = _solve_chunk(*pose(problem, span), policy, monitor, recycler)
        except MemoryError:  # Not every allocator can say beforehand what fits.
            if width == 1 or monitor or setup.comm.distributed or not method.separable:
                raise
            width //= 2
            continue
        if x is not None:
            x[:, span] = outcome.x
        outcomes.append(outcome if x is None else outcome._replace(x=None))
        del outcome
        start = span.stop
    whole = outcomes[0] if len(outcomes) == 1 and x is None else _joined(problem, outcomes, x)
    return whole._replace(ladder=ladder)


def _joined(problem: Problem, outcomes: list[Outcome], x: Array | None) -> Outcome:
    def joined(parts: Iterable[HostArray], dtype: type) -> HostArray:
        return np.concatenate([np.zeros(0, dtype), *parts])

    home = problem.layout.home
    if x is None:
        empty = home.cast(np.zeros((problem.layout.rows, 0)), problem.dtype)
        with home.activate():
            x = columns.join(home, [outcome.x for outcome in outcomes] or [empty])
    advice = None
    if any(each.advice is not None for each in outcomes):
        texts = (
            np.full(len(each.status), "", object) if each.advice is None else each.advice for each in outcomes
        )
        advice = joined(texts, object)
    return Outcome(
        x=x,
        status=joined((outcome.status for outcome in outcomes), np.int64),
        iterations=joined((outcome.iterations for outcome in outcomes), np.int64),
        residual_norm=joined((outcome.residual_norm for outcome in outcomes), np.float64),
        tested_norm=joined((outcome.tested_norm for outcome in outcomes), np.float64),
        tolerance=joined((outcome.tolerance for outcome in outcomes), np.float64),
        b_norm=joined((outcome.b_norm for outcome in outcomes), np.float64),
        advice=advice,
        strategies=[each for outcome in outcomes for each in outcome.strategies] or [problem.setup.strategy],
    )


def _solve_chunk(
    chunk: Chunk, equations: Equations, policy: Policy, monitor: Monitor | None, recycler: Recycler | None
) -> Outcome:
    problem = chunk.problem
    setup = problem.setup
    if monitor:
        monitor.begin_chunk(chunk.columns, chunk.scaling.b_exponent, chunk.users_x)
    equations.round_x = chunk.scaling.round_to_users_range
    equations.given_A = chunk.given_A
    solution = Solution(equations, chunk.first_guess())
    rounds = Rounds(problem, chunk.columns, monitor)
    policy.first_look(solution.running, solution.norm, equations.tolerance)

    recycling = None
    M = policy.strategy.M.operator
    if recycler and not (M and M.is_singular):  # Combining its answers would make x drift.
        recycling = Recycling(recycler, setup, problem.kernels, problem.dtype)
        recycling.begin(solution, policy)
        rounds.snapshots = recycling.snapshots
    start_norm = solution.norm
    refine(solution, policy, rounds)
    first_M = policy.strategies[0].M.operator
    can_go_stale = bool(first_M and first_M.can_go_stale)
    rate = _iterations_per_digit(solution, start_norm) if recycling or can_go_stale else None
    if can_go_stale:
        _judge_preconditioner(setup, policy, rate)
    tested = refine_small_rows(solution, policy, rounds)
    if recycling:
        recycling.learn(solution, policy, rate)

    advice = None
    if np.count_nonzero(solution.status):
        rescue = Rescue(solution, policy, rounds, Solution(equations, chunk.first_guess()), tested)
        if recycling and recycling.has_interfered and rescue.try_without_recycling():
            recycling.forget()
        rescue.try_with_jacobi()
        tested = rescue.tested
        advice = diagnose(solution, rounds, chunk, tested.is_scaled)
    return Outcome(
        x=chunk.users_x(solution.x),
        status=solution.status,
        iterations=solution.iterations,
        residual_norm=chunk.users_norms(solution.norm),
        tested_norm=chunk.users_norms(tested.norm),
        tolerance=chunk.users_norms(tested.tolerance),
        b_norm=chunk.users_norms(chunk.b_norm),
        advice=advice,
        strategies=policy.strategies,
    )


def _iterations_per_digit(solution: Solution, start_norm: HostArray) -> float | None:
    """None if no column has gained enough digits to tell."""
    end_norm = np.maximum(solution.norm, solution.equations.tolerance)
    is_telling = (end_norm > 0) & (_TELLING * end_norm < start_norm)
    digits = np.log10(start_norm[is_telling] / end_norm[is_telling])
    return float(np.mean(solution.iterations[is_telling] / digits)) if len(digits) else None


def _judge_preconditioner(setup: Setup, policy: Policy, rate: float | None) -> None:
    """The next `Solver.update` learns from it whether M has gone stale."""
    M = policy.strategies[0].M.operator
    assert M
    if rate:
        setup.rates.record(rate)
    setup.rates.was_given_up |= M.is_reused and policy.strategy.M.operator is not M


def _plan(problem: Problem, every_step: bool) -> tuple[int, type[Recurrence]]:
    """How many columns to solve together, and by which method. A callback must see them all at once."""
    setup = problem.setup
    layout = problem.layout
    M = setup.strategy.M.operator
    width = max(layout.columns, 1)
    method = METHODS[problem.method]
    # In a stack, only the columns of one matrix can share directions.
    is_block_stack = not method.separable and bool(setup.A.batch_shape or (M and M.batch_shape))
    if is_block_stack:
        if every_step or layout.width < 2:
            return width, ConjugateGradients
        width = layout.width
    if every_step or layout.columns == 1:
        return width, method
    if not method.separable:  # More columns than rows have no more directions to share.
        width = min(width, max(layout.rows, _LEAST_BLOCK))
    # Across processes, all columns share each reduction instead.
    cache_bound = setup.A.cache_bound and method.separable and not setup.comm.distributed
    working = single_dtype(problem.dtype) if setup.mixed and cache_bound else problem.dtype
    vectors = method.vectors + _REFINEMENT_VECTORS
    width = problem.kernels.chunk_width(layout.rows, width, working, vectors, cache_bound)
    width = min(setup.comm.allgather(width))
    if is_block_stack and width < layout.width:
        return width, ConjugateGradients
    return width, method
