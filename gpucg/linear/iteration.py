"""Running a recurrence until all its systems have ended, dropping the finished ones on the way."""

from typing import Protocol

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.columns import join
from gpucg.kernels.scalars import LOG_SLOTS, Row, initial_table
from gpucg.linear.engine import Engine, Shelf
from gpucg.linear.methods.base import Recurrence, System
from gpucg.status import Status

_INTERVAL = LOG_SLOTS - 1
_DEAR_INTERVAL = 2  # A GPU cannot stop by itself, and would waste the steps up to the next read.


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
    shelf: Shelf | None = None,
) -> tuple[Block, HostArray]:
    """Solve A x = r, destroying `r`, until the recurrence's ‖r‖ ≤ `target`. Returns x and the scalars."""
    kernels = system.kernels
    every_step, logging = (observer.every_step, observer.logging) if observer else (False, False)
    table = initial_table(target**2, limit, method.momentum, logging)
    final, columns = table.copy(), np.arange(r.columns)
    finished: list[tuple[HostArray, Block]] = []
    shelf = shelf or Shelf()
    recurrence = (engine := shelf.start(method, system, r, table)).recurrence
    steps, may_deflate = 0, method.separable and system.A.accepts_fewer_columns and not every_step
    # Column-iterations spent on finished systems. Columns are dropped once that equals what dropping costs.
    waste = 0.0 if (limit > 0).all() else np.inf
    while True:
        table = final[:, columns] = recurrence.scalars.read()
        live = table[Row.LIVE] > 0
        if observer and observer.observe(table, columns, recurrence.x):
            final[Row.STATUS, columns[live]] = Status.STOPPED
            break
        if not live.any():
            break
        if len(columns) > 1:
            before, steps = steps, int(table[Row.STEPS].max())
            waste += (steps - np.maximum(table[Row.STEPS, ~live], before)).sum()
        if may_deflate and waste >= kernels.dropping_cost * len(columns):
            width = int(live.sum())  # A user's function may be dear, so it gets no finished column.
            width = width if system.A.diagonal is None else kernels.width_after_dropping(width, r.dtype)
            if width < len(columns):
                kept, dropped = map(np.sort, np.split(np.argsort(~live, kind="stable"), [width]))
                carried, engine, waste = recurrence.detach(), Engine(recurrence), 0.0
                finished.append((columns[dropped], kernels.take_columns(recurrence.x, dropped)))
                for block in (recurrence.x, *carried):
                    block.array = kernels.take_columns(block, kept).array
                columns, system = columns[kept], system.for_columns(kept)
                recurrence.attach(system, table[:, kept])
        if every_step or system.A.comm.distributed:  # Each step of a rank waits for the host anyway.
            recurrence.step()
            continue
        most = int((table[Row.LIMIT] - table[Row.STEPS])[live].max())
        if system.M and system.M.is_expensive and not kernels.backend.on_host:
            most = min(most, _DEAR_INTERVAL)
        elif observer or len(columns) > 1:
            most = min(most, observer.interval if observer else max(_INTERVAL, steps // 4))
        engine.advance(most)
    x = shelf.finish(engine)
    del recurrence, engine
    if finished:
        carried.clear()
        order = np.concatenate([columns, *(dropped for dropped, _ in finished)])
        x.array = join(kernels.backend, [x.array, *(piece.array for _, piece in finished)])
        finished.clear()
        x = kernels.take_columns(x, np.argsort(order))
    return x, final
