"""Running a recurrence until all its systems have ended, dropping the finished ones on the way."""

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
_EXPENSIVE_INTERVAL = 2  # A GPU cannot stop by itself, and would waste the steps up to the next read.


class Observer(Protocol):
    every_step: bool  # It must see each iterate, with all its columns.
    logging: bool  # It reads the log in the table.
    interval: int  # The most steps between two looks.

    def observe(self, table: HostArray, columns: HostArray, x: Block) -> bool:
        """See the scalars of `columns`, and say whether to stop."""


def iterate(
    method: type[Recurrence],
    system: System,
    r: Block,
    target: HostArray,
    limit: HostArray,
    observer: Observer | None = None,
    cache: RecurrenceCache | None = None,
) -> tuple[Block, HostArray]:
    """Solve A x = r, destroying `r`, until the recurrence's ‖r‖ ≤ `target`. Returns x and the scalars."""
    every_step = bool(observer and observer.every_step)
    final = initial_table(target**2, limit, method.momentum, bool(observer and observer.logging))
    cache = cache or RecurrenceCache()
    active = _ActiveColumns(len(target), starts_with_finished=int(np.count_nonzero(limit)) < len(limit))
    may_drop = method.separable and system.A.accepts_fewer_columns and not every_step and len(target) > 1
    if system.project:
        system.project(r)
    recurrence = cache.start(method, system, r, final.copy())
    while True:
        table = recurrence.scalars.read()
        final[:, active.columns] = table
        live = table[Row.LIVE] > 0
        if observer and observer.observe(table, active.columns, recurrence.x):
            final[Row.STATUS, active.columns[live]] = Status.STOPPED
            break
        if not np.count_nonzero(live):
            break
        if may_drop:
            active.drop_finished(recurrence, table, live)
        if every_step or system.A.comm.distributed:  # Each step of a rank waits for the host anyway.
            recurrence.step()
        else:
            recurrence.advance(_steps_until_next_look(system, table, live, observer))
        if system.project:
            system.project(recurrence.r)
    x = cache.finish(recurrence)
    del recurrence
    return active.joined_with_dropped(system.kernels, x), final


def _steps_until_next_look(
    system: System, table: HostArray, live: HostArray, observer: Observer | None
) -> int:
    allowed = int(max((table[Row.LIMIT] - table[Row.STEPS])[live].tolist()))
    if system.M and system.M.is_expensive and not system.kernels.backend.on_host:
        return 1 if system.M.is_exact else min(allowed, _EXPENSIVE_INTERVAL)
    if observer:
        return min(allowed, observer.interval)
    if system.project:
        return min(allowed, _INTERVAL)
    if len(live) > 1:  # Some columns may finish early, and should then be dropped.
        return min(allowed, max(_INTERVAL, int(table[Row.STEPS].max()) // 4))
    return allowed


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
        if self._waste < kernels.dropping_cost * len(self.columns):
            return
        width = int(live.sum())
        if recurrence.system.A.diagonal is not None:  # A user's function gets no finished column at all.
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
