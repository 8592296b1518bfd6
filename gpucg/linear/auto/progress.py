"""Watching the steps of CG, to stop if another preconditioner promises to finish sooner."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.scalars import LOGGED, Row, log_row
from gpucg.krylov.iteration import Observer
from gpucg.krylov.recurrence import System
from gpucg.preconditioners.base import Preconditioner

_SHORT_INTERVAL = 8
_LONG_INTERVAL = 32
_GROWTH = 1.1  # The steps grow by this factor between two judgements, which keeps their cost in proportion.
_MOST_DIGITS = 16.0
_SLOW_MODES_FROM = 24  # Steps. By then the error is mostly made of the modes that M finds hardest.


class Progress(NamedTuple):
    """A solve so far, in one of its columns."""

    system: System
    alpha: HostArray
    rho: HostArray
    digits: float  # The residual must gain so many in all.
    slow_modes: list[Block]  # These are x and its latest change, if M is expensive enough to repay them.


class ProgressWatcher:
    """It follows the first column that is running, and lets the user's `monitor` see everything."""

    logging = True

    def __init__(
        self,
        judge: Callable[[Progress], Preconditioner | None],
        first_look: float,
        system: System,
        monitor: Observer | None,
    ) -> None:
        self.judge = judge
        self.system = system
        self.monitor = monitor
        self.every_step = bool(monitor and monitor.every_step)
        self.interval = int(min(max(first_look, _SHORT_INTERVAL), _LONG_INTERVAL))
        self.rival: Preconditioner | None = None
        self._column = -1
        self._log: list[HostArray] = []
        self._last_judged = 0
        self._last_x: Block | None = None

    def observe(self, table: HostArray, columns: HostArray, x: Block) -> bool:
        if self.monitor and self.monitor.observe(table, columns, x):
            return True
        live = np.flatnonzero(table[Row.LIVE])
        if self._column < 0 and len(live):
            self._column = columns[live[0]]
        if self._column not in columns[live]:  # One system has finished, so the others will not be long.
            return False
        position = int(np.flatnonzero(columns == self._column)[0])
        scalars = table[:, position]
        steps = int(scalars[Row.STEPS])
        for step in range(len(self._log), steps + 1):
            self._log.append(scalars[log_row(step) : log_row(step) + len(LOGGED)])
        if steps >= 2 * _LONG_INTERVAL:
            self.interval = _LONG_INTERVAL
        if steps < max(self._last_judged + _SHORT_INTERVAL, _GROWTH * self._last_judged):
            return False
        self._last_judged = steps
        squared_norm, alpha, rho = np.array(self._log).T
        digits = min(float(np.log10(squared_norm[0] / scalars[Row.TARGET])) / 2, _MOST_DIGITS)
        slow_modes = self._slow_modes(x, position, steps)
        self.rival = self.judge(Progress(self.system, alpha[1:], rho, digits, slow_modes))
        return self.rival is not None

    def _slow_modes(self, x: Block, position: int, steps: int) -> list[Block]:
        kernels = self.system.kernels
        if not (self.system.M and self.system.M.is_expensive and steps >= _SLOW_MODES_FROM):
            return []
        change = self._last_x
        self._last_x = kernels.take_columns(x, np.array([position]))
        if change is None:
            return []
        kernels.axpby(change, -1.0, change, 1.0, self._last_x)
        return [self._last_x, change]
