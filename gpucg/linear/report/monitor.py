"""Showing a running solve to its user: the callback, the progress bar and the history."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.comm.base import Communicator
from gpucg.kernels.scalars import LOG_SLOTS, LOGGED, Row, log_row
from gpucg.linear.options import SolveOptions
from gpucg.linear.result import SolveState
from gpucg.linear.system.layout import Layout


@dataclass
class Round:
    """The log of one run of the recurrence on some of the columns."""

    columns: HostArray
    earlier: HostArray  # Iterations that each column took before it.
    exponent: HostArray  # Its residuals, times 2**exponent, are in the user's units.
    preconditioner: str  # Rounds with different ones see different spectra.
    steps: list[HostArray]  # r·r, α and ρ by column; NaN once a column has ended.


class Monitor:
    interval = LOG_SLOTS - 1

    def __init__(self, layout: Layout, comm: Communicator, options: SolveOptions, bar: Any) -> None:
        self.layout = layout
        self.comm = comm
        self.callback = options.callback
        self.bar = bar
        self.every_step = options.callback is not None
        self.logging = options.history
        self.rounds: list[Round] = []
        self.stopped = False
        self._iteration = 0

    def begin_chunk(
        self, chunk: HostArray, b_exponent: HostArray, for_the_user: Callable[[Block], Array]
    ) -> None:
        """`for_the_user` undoes the changes of variables in an x."""
        self.chunk = chunk
        self._b_exponent = b_exponent
        self._for_the_user = for_the_user

    def begin_round(
        self,
        iterations: HostArray,
        norm: HostArray,
        exponent: HostArray,
        preconditioner: str,
        corrected: Callable[[Block], Block],
    ) -> None:
        """`corrected` makes a new x from the recurrence's correction."""
        self._round = Round(self.chunk, iterations, exponent + self._b_exponent, preconditioner, [])
        self._norm = np.ldexp(norm, self._b_exponent)
        self._corrected = corrected
        self._steps = -1
        if self.bar is not None:
            self.bar.set_description_str(f"iterate with {preconditioner}")
        self.rounds.append(self._round)

    def observe(self, table: HostArray, columns: HostArray, x: Block) -> bool:
        steps = table[Row.STEPS]
        seen = self._steps
        self._steps = max(seen, int(steps.max()))
        for step in range(seen + 1, self._steps + 1) if self.logging else ():
            entry = np.full((len(LOGGED), len(self.chunk)), np.nan)
            entry[:, columns] = np.where(step <= steps, table[log_row(step) :][: len(LOGGED)], np.nan)
            self._round.steps.append(entry)
        norm = np.ldexp(np.sqrt(table[Row.SQUARED_NORM]), self._round.exponent[columns])
        self._norm[columns] = np.where(steps >= 0, norm, self._norm[columns])
        taken = self._steps - max(seen, 0)
        if taken <= 0:
            return False
        self._iteration += taken
        if self.bar is not None:
            running = int(table[Row.LIVE].sum())
            self.bar.set_postfix_str(f"{running} running, residual {self._norm.max():.1e}", refresh=False)
            self.bar.update(taken)
        if self.callback:
            solution = self.layout.unfold(self._for_the_user(self._corrected(x)))
            state = SolveState(self._iteration, solution, self.layout.per_system(self._norm.copy()))
            with self.comm.collective_errors(), self.layout.home.activate():
                try:
                    self.callback(state)
                except StopIteration:
                    self.stopped = True
            self.stopped = self.comm.any(self.stopped)
        return self.stopped

    def finish(self, residual_norm: HostArray) -> None:
        """The bar has shown the recurrence's residual, which may be far below the true one."""
        if self.bar is not None:
            self.bar.set_postfix_str(f"0 running, residual {residual_norm.max(initial=0):.1e}")


def monitor_for(layout: Layout, comm: Communicator, options: SolveOptions, bar: Any) -> Monitor | None:
    is_wanted = comm.any(bool(options.callback or options.history or options.progress))
    return Monitor(layout, comm, options, bar) if is_wanted else None
