"""What a `Solver` remembers, and how one solve draws on it and adds to it."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gpucg.backends.storage import Array, Block, DType, HostArray, real_dtype
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.krylov.recurrence import System
from gpucg.linear.auto import constants
from gpucg.linear.auto.policy import Policy
from gpucg.linear.recycling.answers import Answers, sketch
from gpucg.linear.recycling.budget import Budget, Prices
from gpucg.linear.recycling.deflated import Deflated
from gpucg.linear.recycling.slow_modes import Overhead, SlowModes, storage_dtype
from gpucg.linear.recycling.snapshots import Snapshots
from gpucg.linear.recycling.span import UNKNOWN, Span
from gpucg.linear.refine.solution import Solution
from gpucg.linear.system.renumbering import Renumbering
from gpucg.linear.system.setup import Setup
from gpucg.status import Status

_SKETCH_LENGTH = 8  # For each answer. An unrelated load then seems to lie outside the span of the others.
_LEAST_SKETCH_LENGTH = 64
_SEARCH_FROM = 20  # A solve with fewer iterations has no modes that are slow enough.


@dataclass(frozen=True)
class Memory:
    """It is never changed, only replaced, so threads need no lock. Its vectors are numbered as `setup`'s."""

    kind: object  # The device, the rows and the dtype of its vectors.
    setup: Callable[[], Setup | None]  # It must not keep an earlier matrix alive.
    renumbering: Renumbering | None
    noise: Array
    answers: Answers = field(default_factory=Answers)
    modes: SlowModes = field(default_factory=SlowModes)
    deflated: Deflated | None = None
    wait_until_ready: Callable[[], None] = lambda: None


class Recycler:
    """It belongs to a Solver, and outlives its matrices."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.memory: Memory | None = None
        self.budget = Budget()

    def memory_for(self, setup: Setup, kernels: Kernels, dtype: DType) -> Memory:
        memory = self.memory
        kind = setup.backend, setup.A.rows, dtype
        if setup.comm.any(memory is None or memory.kind != kind) or memory is None:
            noise = columns.random_block(kernels, setup.A.rows, 1, real_dtype(dtype)).array
            return Memory(kind, weakref.ref(setup), setup.renumbering, noise)
        memory.wait_until_ready()
        return memory if memory.setup() is setup else _for_new_matrix(memory, setup, kernels, dtype)


def _for_new_matrix(memory: Memory, setup: Setup, kernels: Kernels, dtype: DType) -> Memory:
    """The vectors are kept, and their products with the old matrix are forgotten."""

    def for_new_setup(block: Block) -> Block:
        if memory.renumbering:
            block = memory.renumbering.x_out(kernels, block)
        if setup.held_rows:  # No correction may move an unknown that is now held.
            block = kernels.view(kernels.xp.where(setup.held_rows.is_held, 0.0, block.array), dtype)
        return setup.renumbering.b_in(kernels, block) if setup.renumbering else block

    def moved(span: Span) -> Span:
        is_unchanged = memory.renumbering is setup.renumbering and not setup.held_rows
        return span if is_unchanged else span.mapped(kernels, for_new_setup, dtype)

    answers = replace(memory.answers, span=moved(memory.answers.span), gram=UNKNOWN)
    modes = memory.modes.after_update(moved)
    return Memory(memory.kind, weakref.ref(setup), setup.renumbering, memory.noise, answers, modes)


class Recycling:
    """One chunk's use of a Recycler: `begin` before `refine`, and `learn` after it."""

    def __init__(self, recycler: Recycler, setup: Setup, kernels: Kernels, dtype: DType) -> None:
        self.recycler = recycler
        self.setup = setup
        self.kernels = kernels
        self.dtype = dtype
        self.is_bought = recycler.budget.allows(setup)
        self._spent = 0.0
        self._modes_in_use = 0
        self.snapshots: Snapshots | None = None
        self.has_interfered = False  # The solve has not been that of a plain Solver.

    def begin(self, solution: Solution, policy: Policy) -> None:
        """Improve the first guess and the preconditioner, as far as the budget allows."""
        self.M = policy.strategy.M.operator
        self.prices = Prices(self.setup, self.M, self.dtype)
        if not self.is_bought:
            return
        self.memory = self.recycler.memory_for(self.setup, self.kernels, self.dtype)
        self._first_norm = solution.norm
        self._spent += self.prices.of_remembering()
        length = max(_SKETCH_LENGTH * self.recycler.size, _LEAST_SKETCH_LENGTH)
        r = solution.residual
        renumbering = self.setup.renumbering  # An update may change it.
        loads = renumbering.x_out(self.kernels, r) if renumbering else r
        self.sketches = sketch(self.kernels, self.setup.comm, loads, self.memory.noise, length)
        self.predicted = np.zeros((len(self.memory.answers.span), r.columns))
        is_related = solution.running & self.memory.answers.explain(self.sketches, self.dtype)
        if is_related.any():
            self._spent += self.prices.of_starting(len(self.memory.answers.span))
            self._start_from_answers(solution, is_related)
        self.start = None if solution.is_zero else self.kernels.load(solution.x.array, self.dtype)

        if solution.is_running and not (self.M and (self.M.is_exact or self.M.batch_shape)):
            self._deflate(policy)

    def forget(self) -> None:
        self.recycler.memory = None

    def learn(self, solution: Solution, policy: Policy, rate: float | None) -> None:
        """Only the columns that have converged are remembered. `rate` is in iterations for each digit."""
        self._settle(solution, rate)
        if not self.is_bought:
            return
        kernels = self.kernels
        memory = self.memory
        is_converged = solution.status == Status.CONVERGED
        new = np.flatnonzero(is_converged & (solution.iterations > 0))[-self.recycler.size :]
        if not len(new):
            return
        unpredicted = kernels.take_columns(solution.x, new)
        if self.start:
            start = self.start if len(new) == self.start.columns else kernels.take_columns(self.start, new)
            kernels.axpby(unpredicted, 1.0, unpredicted, -1.0, start)
        answers = memory.answers.joined_by(
            Span.of(kernels, unpredicted, self.dtype), self.predicted[:, new], self.sketches[:, new]
        )
        answers = answers.with_room(kernels, self.setup.A, self.recycler.size, self.dtype)

        steps = Span()
        is_slow = self.snapshots and (self.snapshots.steps >= _SEARCH_FROM or memory.deflated)
        if self.snapshots and is_slow and policy.strategy.M.operator is self.M:
            steps = self.snapshots.differences(storage_dtype(self.M, self.dtype), is_converged)
        weight = self._weight(int(solution.iterations.max()))
        modes = memory.modes.after_solve(steps, rate, weight, self._overhead())
        deflated = memory.deflated if modes.span else None
        self._publish(replace(memory, answers=answers, modes=modes, deflated=deflated))

    def _start_from_answers(self, solution: Solution, is_related: HostArray) -> None:
        kernels = self.kernels
        comm = self.setup.comm
        r = solution.residual
        answers = self.memory.answers.measured(kernels, self.setup.A, self.dtype)
        coordinates = np.where(is_related, answers.best_coordinates(kernels, comm, r), 0.0)
        x = step = answers.span.combinations(kernels, coordinates, self.dtype)
        if not solution.is_zero:
            x = kernels.zeros_like(step)
            kernels.axpby(x, 1.0, solution.x, 1.0, step)
        solution.equations.round_x(x)
        new_r, norm = solution.equations.residual(x)
        # This is what the step takes off the error's squared A-norm. A function may have changed unannounced.
        gain = columns.read(kernels, comm.allreduce(kernels.dots(step, r) + kernels.dots(step, new_r)))
        is_better = is_related & (gain > 0) & np.isfinite(norm)
        if is_better.any():
            self.has_interfered = True
            solution.accept(is_better, x, new_r, norm)
            solution.confirm()
        self.predicted = np.where(is_better, coordinates, 0.0)
        if (is_related & ~is_better).any():
            answers = replace(answers, gram=UNKNOWN)
        self._publish(replace(self.memory, answers=answers))

    def _deflate(self, policy: Policy) -> None:
        A = self.setup.A
        modes = self.memory.modes
        budget = self.recycler.budget
        if modes.candidates or (modes.span and not self.memory.deflated):
            self._spent += self.prices.of_searching(len(modes.span) + len(modes.candidates))
            system = System(self.kernels, A, self.M)
            if modes.candidates:
                modes = modes.searched(system, self.dtype, self.recycler.size, self._overhead())
            else:
                modes = modes.rescaled(system, self.dtype)
            self.setup.recurrences.clear()  # They would keep the old modes alive.
            deflated = Deflated(self.kernels, A, self.M, modes.span) if modes.span else None
            self._publish(replace(self.memory, modes=modes, deflated=deflated))
        if self.memory.deflated:
            self.has_interfered = True
            self._modes_in_use = len(modes.span)
            policy.deflate(self.memory.deflated)
        count = max(self.recycler.size // 2, 2)
        price = self._spent + self.prices.of_searching(len(modes.span) + count)
        if modes.wants_steps and budget.allows(self.setup, price):
            self.snapshots = Snapshots(self.kernels, count)

    def _weight(self, iterations: int) -> float:
        """What the solve has cost as a share of a search, up to 1."""
        search = self.recycler.size * (self.prices.step + constants.RECYCLING_CALLS * self.prices.call)
        return min(iterations * self.prices.step / search, 1.0)

    def _overhead(self) -> Overhead:
        """A step reads each mode twice."""
        storage = storage_dtype(self.M, self.dtype)
        per_mode = 2 * storage.itemsize / self.dtype.itemsize * self.prices.vector
        loses_replay = self.kernels.kind == "tuned" and not self.kernels.can_replay_basis(storage)
        return Overhead(loses_replay * self.prices.replay / self.prices.step, per_mode / self.prices.step)

    def _settle(self, solution: Solution, rate: float | None) -> None:
        """Tell the budget what a plain Solver would have spent, going by the steps for each digit."""
        budget = self.recycler.budget
        steps = plain_steps = float(solution.iterations.sum())
        if rate and not self._modes_in_use:
            budget.plain_rate = rate
        if self.has_interfered and self.M and self.M.is_exact:
            plain_steps = len(solution.iterations)
        elif self.has_interfered and budget.plain_rate:
            digits = np.log10(self._first_norm / solution.equations.tolerance)
            plain_steps = budget.plain_rate * float(digits[np.isfinite(digits) & (digits > 0)].sum())
        steps *= self._overhead().slowdown(self._modes_in_use)
        budget.settle(plain_steps * self.prices.step, steps * self.prices.step + self._spent)

    def _publish(self, memory: Memory) -> None:
        self.memory = replace(memory, wait_until_ready=self.setup.backend.record())
        self.recycler.memory = self.memory
