"""The rules that end a system and set its α and β. This is their only source.

The table is flat, with k columns. Python runs the rules on a list of numbers, Numba compiles them, and
`cuda.translate` turns them into C++. The first three have no branch, so the portable kernels can run them
on a list of whole rows, as if that were a table of one column.
"""

import math
from typing import Any

from gpucg.kernels.elementwise import where
from gpucg.kernels.scalars import LOG_SLOTS, LOGGED, TARGET_MET, Row, Stage
from gpucg.status import RUNNING, Status

# The compilers need plain numbers.
ALPHA, BETA, RHO, SQUARED_NORM, TARGET, LIVE, STATUS, STEPS, LIMIT, MOMENTUM, LOG = map(int, Row)
CURVATURE, RESIDUAL = map(int, Stage)
LOG_ROWS = len(LOGGED)
MAX_ITERATIONS = float(Status.MAX_ITERATIONS)
NOT_POSITIVE_DEFINITE = float(Status.NOT_POSITIVE_DEFINITE)
INDEFINITE_PRECONDITIONER = float(Status.INDEFINITE_PRECONDITIONER)
NON_FINITE = float(Status.NON_FINITE)


def update_alpha(table: Any, k: int, column: int, curvature: Any) -> None:
    """α = ρ / p·q, in the systems where that makes sense. The others end."""
    ending = RUNNING * table[LIVE * k + column]
    ending = where(curvature <= 0, NOT_POSITIVE_DEFINITE, ending)
    ending = where(abs(curvature) < math.inf, ending, NON_FINITE)
    is_live = _end(table, k, column, ending)
    alpha = table[RHO * k + column] / where(is_live, curvature, 1.0)
    table[ALPHA * k + column] = where(is_live, alpha, 0.0)


def update_beta(table: Any, k: int, column: int, squared_norm: Any, rho: Any) -> None:
    """Count a step, end the systems that are done, and set β = ρ₊ / ρ in the others."""
    live = table[LIVE * k + column]
    previous = table[RHO * k + column]
    steps = table[STEPS * k + column] + live
    table[STEPS * k + column] = steps
    table[SQUARED_NORM * k + column] = where(live > 0, squared_norm, table[SQUARED_NORM * k + column])
    table[RHO * k + column] = where(live > 0, rho, previous)
    # Each ending overrides those above it.
    ending = RUNNING * live
    ending = where(steps >= table[LIMIT * k + column], MAX_ITERATIONS, ending)
    ending = where(rho <= 0, INDEFINITE_PRECONDITIONER, ending)
    ending = where(abs(squared_norm + rho) < math.inf, ending, NON_FINITE)
    ending = where(squared_norm <= table[TARGET * k + column], TARGET_MET, ending)
    has_beta = _end(table, k, column, ending) & (previous > 0)
    beta = table[MOMENTUM * k + column] * rho / where(has_beta, previous, 1.0)
    table[BETA * k + column] = where(has_beta, beta, 0.0)


def predict_beta(table: Any, k: int, column: int, rho: Any, sz: Any, st: Any) -> None:
    """Pipelined CG's forecast of β, in which the next ρ is (r − α s)·M (r − α s)."""
    alpha = table[ALPHA * k + column]
    next_rho = rho - 2 * alpha * sz + alpha * alpha * st
    table[BETA * k + column] = where(alpha > 0, next_rho / where(alpha > 0, rho, 1.0), 0.0)


def _end(table: Any, k: int, column: int, ending: Any) -> Any:
    """End the live systems whose `ending` is not RUNNING, and say which are still live."""
    was_live = table[LIVE * k + column] > 0
    is_live = was_live & (ending == RUNNING)
    table[STATUS * k + column] = where(was_live == is_live, table[STATUS * k + column], ending)
    table[LIVE * k + column] = where(is_live, table[LIVE * k + column], 0.0)
    return is_live


def update_column_scalars(
    table: Any, k: int, column: int, stage: int, first: float, second: float, logging: int
) -> None:
    """The sums are p·q for the curvature, and r·r and r·z for the residual."""
    if stage == CURVATURE:
        update_alpha(table, k, column, first)
        return
    was_live = table[LIVE * k + column] > 0
    update_beta(table, k, column, first, second)
    if logging and was_live:
        slot = LOG + int(table[STEPS * k + column]) % LOG_SLOTS * LOG_ROWS
        table[slot * k + column] = first
        table[(slot + 1) * k + column] = table[ALPHA * k + column]
        table[(slot + 2) * k + column] = second


def predict_column_scalars(
    table: Any, k: int, column: int, logging: int,
    squared_norm: float, rho: float, curvature: float, sz: float, st: float,
) -> None:  # fmt: skip
    update_column_scalars(table, k, column, RESIDUAL, squared_norm, rho, logging)
    update_alpha(table, k, column, curvature)
    predict_beta(table, k, column, rho, sz, st)


def looks_definite(rank: Any, least_share: Any, tolerance: float) -> Any:
    """Block CG's verdict on a Gram matrix: it has a pivot, and none that is negative beyond rounding."""
    return (rank > 0) & (least_share > -math.sqrt(tolerance))
