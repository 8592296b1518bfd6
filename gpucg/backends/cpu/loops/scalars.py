"""The compiled form of the two rules in `backends.scalars`."""

import math
from typing import Any

from gpucg.backends.cpu.layout import SUM_ROWS
from gpucg.backends.cpu.loops.simd import open_tile
from gpucg.backends.scalars import LOG_SLOTS, LOGGED, Row, Stage
from gpucg.status import RUNNING, Status

# Plain integers, which Numba can do arithmetic on.
ALPHA, BETA, RHO, SQUARED_NORM, TARGET, LIVE, STATUS, STEPS, LIMIT, MOMENTUM, LOG = map(int, Row)
LOG_ROWS = len(LOGGED)


def settle(where: Any, table: Any, sums: Any, parts: int, stage: int, logging: int) -> None:
    """Add up the threads' partial sums in a fixed order, clear them, and update the table."""
    tile = open_tile(where)
    k = tile.columns
    for column in range(tile.column, tile.column + tile.live):
        first = second = 0.0
        for part in range(parts):
            slot = part * SUM_ROWS * k + column
            first, second = first + sums[slot], second + sums[slot + k]
            sums[slot] = sums[slot + k] = 0.0
        table[(ALPHA if stage == Stage.CURVATURE else BETA) * k + column] = 0.0
        if table[LIVE * k + column] == 0:
            continue
        status, previous = RUNNING, table[RHO * k + column]
        if stage == Stage.CURVATURE:
            if not math.isfinite(first):
                status = Status.NON_FINITE.value
            elif first <= 0:
                status = Status.NOT_POSITIVE_DEFINITE.value
            else:
                table[ALPHA * k + column] = previous / first
        else:
            steps = table[STEPS * k + column] + 1
            table[STEPS * k + column] = steps
            table[SQUARED_NORM * k + column], table[RHO * k + column] = first, second
            if first <= table[TARGET * k + column]:
                status = Status.CONVERGED.value
            elif not math.isfinite(first + second):
                status = Status.NON_FINITE.value
            elif second <= 0:
                status = Status.INDEFINITE_PRECONDITIONER.value
            elif steps >= table[LIMIT * k + column]:
                status = Status.MAX_ITERATIONS.value
            elif previous > 0:
                table[BETA * k + column] = table[MOMENTUM * k + column] * second / previous
            if logging:
                slot = (LOG + int(steps) % LOG_SLOTS * LOG_ROWS) * k + column
                table[slot], table[slot + k], table[slot + 2 * k] = first, table[ALPHA * k + column], second
        if status != RUNNING:
            table[LIVE * k + column], table[STATUS * k + column] = 0.0, status
