"""The rules of `scalars` for one column, in plain Python that Numba can also compile."""

import math
from typing import Any

from gpucg.kernels.scalars import LOG_SLOTS, LOGGED, Row, Stage
from gpucg.status import RUNNING, Status

# Plain integers, which Numba can do arithmetic on.
ALPHA, BETA, RHO, SQUARED_NORM, TARGET, LIVE, STATUS, STEPS, LIMIT, MOMENTUM, LOG = map(int, Row)
CURVATURE, RESIDUAL = map(int, Stage)
LOG_ROWS = len(LOGGED)


def update_column_scalars(
    table: Any, k: int, column: int, stage: int, first: float, second: float, logging: int
) -> None:
    """`table` is flat. The sums are p·q for the curvature, and r·r and r·z for the residual."""
    table[(ALPHA if stage == CURVATURE else BETA) * k + column] = 0.0
    if table[LIVE * k + column] == 0:
        return
    status, previous = RUNNING, table[RHO * k + column]
    if stage == CURVATURE:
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


def predict_column_scalars(
    table: Any, k: int, column: int, logging: int,
    squared_norm: float, rho: float, curvature: float, mixed: float, second: float,
) -> None:  # fmt: skip
    update_column_scalars(table, k, column, RESIDUAL, squared_norm, rho, logging)
    update_column_scalars(table, k, column, CURVATURE, curvature, 0.0, logging)
    alpha = table[ALPHA * k + column]
    table[BETA * k + column] = (rho - 2 * alpha * mixed + alpha * alpha * second) / rho if alpha > 0 else 0.0
