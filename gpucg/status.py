"""How a solve or a minimisation ended, and what to do when it did not converge."""

import sys
import warnings
from enum import IntEnum
from typing import Any

_INNER_MODULES = ("contextlib", "gpucg.", "torch._dynamo.")
FAILURE_POLICIES = ("warn", "raise", "ignore")


class Status(IntEnum):
    """Why one system or one minimisation stopped.

    Examples
    --------
    >>> import gpucg
    >>> gpucg.Status(int(gpucg.solve([[2.0]], [1.0]).status)).name
    'CONVERGED'
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STAGNATED = 2
    NOT_POSITIVE_DEFINITE = 3
    INDEFINITE_PRECONDITIONER = 4
    NON_FINITE = 5
    LINE_SEARCH_FAILED = 6
    UNBOUNDED = 7
    STOPPED = 8


RUNNING = -1  # Internal: never part of a result.


class ConvergenceWarning(RuntimeWarning):
    """Issued under ``on_failure="warn"`` when something has not converged."""


class ConvergenceError(RuntimeError):
    """Raised under ``on_failure="raise"``.

    Parameters
    ----------
    message : str
        That of the result.
    result : SolveResult or MinimizeResult
        Everything that was computed. It is kept as an attribute.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def warn(message: str, category: type[Warning]) -> None:
    """Name the line of the user's code, however deep in gpucg the cause lies."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INNER_MODULES):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def report_failure(result: Any, policy: str) -> None:
    """Apply ``on_failure``."""
    if result.converged or policy == "ignore":
        return
    if policy == "raise":
        raise ConvergenceError(result.message, result)
    warn(result.message, ConvergenceWarning)
