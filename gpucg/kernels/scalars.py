"""The table of CG's scalars, which stays beside the vectors. `scalar_rules` updates it."""

from enum import IntEnum
from typing import Protocol

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.status import Status


class Row(IntEnum):
    """The rows of the table; it has one column per system."""

    ALPHA = 0  # Step length; 0 once a system has ended.
    BETA = 1
    RHO = 2  # r·z
    SQUARED_NORM = 3  # r·r
    TARGET = 4  # r·r at which to stop.
    LIVE = 5  # 1 while iterating, then 0.
    STATUS = 6  # Once LIVE is 0: TARGET_MET, or the `Status` of a failure.
    STEPS = 7
    LIMIT = 8
    MOMENTUM = 9  # 1 for CG, 0 for steepest descent.
    LOG = 10  # Optional ring of LOG_SLOTS × LOGGED rows, so that a history needs no extra host read.


class Stage(IntEnum):
    """Which of the two rules a reduction feeds."""

    CURVATURE = 0
    RESIDUAL = 1


LOGGED = (Row.SQUARED_NORM, Row.ALPHA, Row.RHO)
LOG_SLOTS = 33
TARGET_MET = -2.0  # This ending is not a `Status`, because only a recomputed residual can show convergence.


def initial_table(target: HostArray, limit: HostArray, momentum: bool, log: bool) -> HostArray:
    table = np.zeros((Row.LOG + log * LOG_SLOTS * len(LOGGED), len(target)))
    table[Row.TARGET] = target
    table[Row.LIVE] = limit > 0
    table[Row.STATUS] = Status.MAX_ITERATIONS
    table[Row.STEPS] = -1  # Measuring the first residual brings it to 0.
    table[Row.LIMIT] = limit
    table[Row.MOMENTUM] = momentum
    return table


def log_row(step: int) -> int:
    return Row.LOG + step % LOG_SLOTS * len(LOGGED)


class Scalars(Protocol):
    def read(self) -> HostArray:
        """Copy the table to the host. This is the only synchronisation in the loop."""
