"""Watching the first steps with a preconditioner, to stop if another promises to finish sooner."""

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.scalars import LOGGED, Row, log_row
from gpucg.linear.iteration import Observer
from gpucg.linear.methods.base import System
from gpucg.preconditioners.choice import MULTIGRID_STEPS, Progress, Trial

_INTERVAL, _LONG_INTERVAL = 8, 32


class TrialObserver:
    """It follows the first column that is running, and lets the user's `monitor` see everything."""

    logging = True

    def __init__(self, trial: Trial, system: System, monitor: Observer | None) -> None:
        self.trial, self.system, self.monitor = trial, system, monitor
        self.every_step, self.interval, self.gives_up = bool(monitor and monitor.every_step), _INTERVAL, False
        self._column, self._log, self._judged = -1, list[HostArray](), 0
        self._last_x: Block | None = None

    def observe(self, table: HostArray, columns: HostArray, x: Block) -> bool:
        if self.monitor and self.monitor.observe(table, columns, x):
            return True
        live = np.flatnonzero(table[Row.LIVE])
        if self._column < 0 and len(live):
            self._column = columns[live[0]]
        if self._column not in columns[live]:  # One system has finished, so the others will not be long.
            return False
        scalars = table[:, (position := int(np.flatnonzero(columns == self._column)[0]))]
        steps = int(scalars[Row.STEPS])
        self._log += [scalars[log_row(step) :][: len(LOGGED)] for step in range(len(self._log), steps + 1)]
        self.interval = _INTERVAL if steps < 2 * _LONG_INTERVAL else _LONG_INTERVAL
        if steps < max(self._judged + _INTERVAL, 1.1 * self._judged):
            return False
        self._judged, (squared_norm, alpha, rho) = steps, np.array(self._log).T
        digits = min(float(np.log10(squared_norm[0] / scalars[Row.TARGET])) / 2, 16.0)
        kernels, change, modes = self.system.kernels, self._last_x, []
        if not self.trial.is_pilot and steps >= MULTIGRID_STEPS - _INTERVAL:
            self._last_x = kernels.take_columns(x, np.array([position]))
            if change:
                kernels.axpby(change, -1.0, change, 1.0, self._last_x)
                modes = [self._last_x, change]
        progress = Progress(kernels, self.system.A, modes, alpha[1:], rho, digits)
        self.gives_up = self.system.A.comm.any(self.trial.should_switch(progress))
        return self.gives_up
