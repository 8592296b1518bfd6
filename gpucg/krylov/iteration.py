"""Running a recurrence until all its systems have ended, dropping the finished ones on the way."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.columns import join
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.scalars import LOG_SLOTS, Row, initial_table
from gpucg.krylov.recurrence import Recurrence, System
from gpucg.krylov.recurrence_cache import RecurrenceCache
from gpucg.status import Status

_INTERVAL = LOG_SLOTS - 1
_DROPPING_COST_OF_RANKS = 6  # They must all drop the same columns at once, whatever their kernels.
_EXPENSIVE_INTERVAL = 2  # A GPU cannot stop by itself, and would waste the steps up to the next read.


class Observer(Protocol):
    every_step: bool  # It must see each iterate, with all its columns.
    logging: bool  # It reads the log in the table.
    interval: int  # The most steps between two looks.

    def observe(self, table: HostArray, columns: HostArray, x: Block) -> bool:
        """See the scalars of `columns`, and say whether the user wants to stop."""


class Iteration:
    """It solves A x = r, destroying `r`, until the recurrence's ‖r‖ ≤ `target`. It can pause and go on."""

    def __init__(
        self,
        method: type[Recurrence],
        system: System,
        r: Block,
        target: HostArray,
        limit: HostArray,
        observers: Sequence[Observer] = (),
        cache: RecurrenceCache | None = None,
    ) -> None:
        self.system = system
        self.observers = observers
        self._every_step = any(observer.every_step for observer in observers)
        logging = any(observer.logging for observer in observers)
        self._final = initial_table(target**2, limit, method.momentum, logging)
        self._cache = cache or RecurrenceCache()
        self._active = _ActiveColumns(len(target), int(np.count_nonzero(limit)) < len(limit))
        self._may_drop = method.separable and system.A.accepts_fewer_columns and len(target) > 1
        if system.project:
            system.project(r)
        self._recurrence = self._cache.start(method, system, r, self._final.copy())
        self._read()

    @property
    def steps(self) -> int:
        """Those of the column that has taken the most."""
        return int(self._table[Row.STEPS].max())

    @property
    def table(self) -> HostArray:
        """The scalars of all the columns, as they were last read."""
        return self._final

    @property
    def width(self) -> int:
        """The columns that a step now works on."""
        return len(self._live)

    def move_to(self, system: System) -> None:
        """Go on undisturbed with the kernels of this system, which is otherwise the same."""
        self.system = system
        if len(self._active.columns) < self._final.shape[1]:
            system = system.for_columns(self._active.columns)
        self._recurrence.move_to(system, self._table)

    def advance(self, budget: float = math.inf) -> bool:
        """Go on until it has taken `budget` steps in all, and say whether it has only paused."""
        system = self.system
        recurrence = self._recurrence
        while np.count_nonzero(self._live) and not self._is_stopped:
            allowed = budget - self.steps
            if allowed <= 0:
                return True
            steps = self._steps_until_next_read(allowed)
            if self._may_drop and not self._every_step:
                self._active.drop_finished(recurrence, self._table, self._live)
            if (
                self._every_step or system.A.comm.distributed
            ):  # Each step of a rank waits for the host anyway.
                recurrence.step()
            else:
                recurrence.advance(steps)
            if system.project:
                system.project(recurrence.r)
            self._read()
        return False

    def keep_only(self, is_kept: HostArray) -> bool:
        """Stop the other columns, and say whether any is still running."""
        is_stopped = self._live & ~is_kept[self._active.columns]
        if not (self._live & ~is_stopped).any():
            return False
        if is_stopped.any():
            table = self._table.copy()
            table[Row.LIVE, is_stopped] = 0
            table[Row.STATUS, is_stopped] = Status.STOPPED
            self._recurrence.release()
            self._recurrence.attach(self._recurrence.system, table)
            self._read()
        return True

    def finish(self) -> tuple[Block, HostArray]:
        """x and the scalars. The systems that are still running count as stopped."""
        self._final[Row.STATUS, self._final[Row.LIVE] > 0] = Status.STOPPED
        x = self._cache.finish(self._recurrence)
        del self._recurrence
        return self._active.joined_with_dropped(self.system.kernels, x), self._final

    def _read(self) -> None:
        table = self._table = self._recurrence.scalars.read()
        columns = self._active.columns
        self._final[:, columns] = table
        self._live = table[Row.LIVE] > 0
        verdicts = [observer.observe(table, columns, self._recurrence.x) for observer in self.observers]
        self._is_stopped = any(verdicts)

    def _steps_until_next_read(self, allowed: float) -> int:
        system = self.system
        table = self._table
        most = [allowed, (table[Row.LIMIT] - table[Row.STEPS])[self._live].max()]
        most += [observer.interval for observer in self.observers]
        if system.M and system.M.is_expensive and not system.kernels.backend.on_host:
            most.append(1 if system.M.is_exact else _EXPENSIVE_INTERVAL)
        if system.project:
            most.append(_INTERVAL)
        if len(self._live) > 1:  # Some columns may finish early, and should then be dropped.
            most.append(max(_INTERVAL, self.steps // 4))
        return math.ceil(min(most))


def iterate(
    method: type[Recurrence],
    system: System,
    r: Block,
    target: HostArray,
    limit: HostArray,
    observers: Sequence[Observer] = (),
) -> tuple[Block, HostArray]:
    """An `Iteration` from its start to its end."""
    iteration = Iteration(method, system, r, target, limit, observers)
    iteration.advance()
    return iteration.finish()


class _ActiveColumns:
    """The columns that a recurrence still holds, and the x of those that it has dropped."""

    def __init__(self, count: int, starts_with_finished: bool) -> None:
        self.columns = np.arange(count)
        self._dropped: list[tuple[HostArray, Block]] = []
        self._steps = 0
        self._waste = np.inf if starts_with_finished else 0.0  # Steps spent on finished columns.

    def drop_finished(self, recurrence: Recurrence, table: HostArray, live: HostArray) -> None:
        """They are dropped once the steps wasted on them have cost as much as dropping does."""
        kernels = recurrence.kernels
        steps = int(table[Row.STEPS].max())
        self._waste += (steps - np.maximum(table[Row.STEPS, ~live], self._steps)).sum()
        self._steps = steps
        A = recurrence.system.A
        cost = _DROPPING_COST_OF_RANKS if A.comm.distributed else kernels.dropping_cost
        if self._waste < cost * len(self.columns):
            return
        width = int(live.sum())
        # A user's function gets no finished column at all.
        if A.diagonal is not None and not A.comm.distributed:
            width = kernels.width_after_dropping(width, recurrence.x.dtype)
        if width >= len(self.columns):
            return
        live_first = np.argsort(~live, kind="stable")
        kept = np.sort(live_first[:width])
        dropped = np.sort(live_first[width:])
        recurrence.release()
        carried = recurrence.detach()
        self._dropped.append((self.columns[dropped], kernels.take_columns(recurrence.x, dropped)))
        for block in (recurrence.x, *carried):
            block.array = kernels.take_columns(block, kept).array
        recurrence.attach(recurrence.system.for_columns(kept), table[:, kept])
        self.columns = self.columns[kept]
        self._waste = 0.0

    def joined_with_dropped(self, kernels: Kernels, x: Block) -> Block:
        if not self._dropped:
            return x
        order = np.concatenate([self.columns, *(columns for columns, _ in self._dropped)])
        x.array = join(kernels.backend, [x.array, *(piece.array for _, piece in self._dropped)])
        self._dropped.clear()
        return kernels.take_columns(x, np.argsort(order))
