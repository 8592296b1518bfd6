"""Collecting the steps of a solve, in which the slow modes can be found."""

import numpy as np

from gpucg.backends.storage import Block, DType, HostArray
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.scalars import Row
from gpucg.linear.recycling.span import Span

_FIRST_SNAPSHOT = 4  # The steps before it are mostly made of the fast modes.
_FIRST_INTERVAL = 2


class Snapshots:
    """It copies one column of x at even intervals."""

    every_step = logging = False

    def __init__(self, kernels: Kernels, most: int) -> None:
        self.kernels = kernels
        self.most = most
        self.steps = 0
        self._taken: list[Block] = []
        self._column = -1
        self._next = _FIRST_SNAPSHOT
        self._spacing = _FIRST_INTERVAL
        self.interval = _FIRST_SNAPSHOT

    def observe(self, table: HostArray, columns: HostArray, x: Block) -> bool:
        live = columns[table[Row.LIVE] > 0]
        if self._column < 0 and len(live):
            self._column = live[0]
        if self._column in live:
            position = np.flatnonzero(columns == self._column)
            self.steps = int(table[Row.STEPS, position[0]])
            if self.steps >= self._next:
                self._take(self.kernels.take_columns(x, position))
        else:
            self._next = self.steps + _FIRST_SNAPSHOT
        self.interval = self._next - self.steps
        return False

    def differences(self, dtype: DType, is_converged: HostArray) -> Span:
        """The steps between the snapshots, which are conjugate. A solve that failed has none to offer."""
        taken, self._taken = self._taken, []
        if len(taken) < 2 or not is_converged[self._column]:
            return Span()
        steps = Span()
        while len(taken) > 1:
            step = taken.pop()
            self.kernels.axpby(step, 1.0, step, -1.0, taken[-1])
            steps += Span.of(self.kernels, step, dtype)
        return Span((self.kernels.xp.concat(steps.pieces),))

    def _take(self, x: Block) -> None:
        self._taken.append(x)
        if len(self._taken) > self.most + 1:
            self._taken = self._taken[::2]
            self._spacing *= 2
        self._next = self.steps + self._spacing
