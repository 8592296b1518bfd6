"""The one forecast: how many more steps each running column needs, going by the steps that it has taken."""

import math
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.scalars import LOG_SLOTS, LOGGED, Row
from gpucg.krylov.recurrence import Recurrence
from gpucg.linear.auto.constants import DIGITS_OF_WHOLE_SOLVE, FORESIGHT, SHARE_OF_BOUND, STILL_GROWING
from gpucg.preconditioners.outlook import Outlook


class Prognosis(NamedTuple):
    """Each array has an entry for each column that is still running."""

    steps: int  # Those of the present round.
    digits_left: HostArray
    steps_left: HostArray

    @classmethod
    def before_any_step(cls, norm: HostArray, target: HostArray) -> "Prognosis":
        return cls(0, np.log10(norm / target), np.zeros(len(norm)))


def steps_by_structure(rows: Outlook, digits: HostArray) -> HostArray:
    """Those that Jacobi needs at least, if A has a slow mode and a change takes long to cross it."""
    steps = np.fmin(rows.crossing, _by_condition(2 / max(rows.energy, 1e-30), digits))
    return np.where((digits >= DIGITS_OF_WHOLE_SOLVE) & math.isfinite(rows.energy), steps, 0.0)


def _by_condition(condition: HostArray | float, digits: HostArray) -> HostArray:
    return np.asarray(SHARE_OF_BOUND * np.sqrt(condition) * digits * math.log(10) / 2)


class Forecast:
    """It observes a round and decides nothing.

    The forecast is the least of three. One goes on at the rate of the round's second half. One is CG's
    classical bound, for the condition number κ seen so far, and doubled while √κ doubles with the steps.
    The third is a multiple of the steps taken.
    """

    every_step = False
    logging = True
    interval = LOG_SLOTS - 1

    def __init__(self, method: type[Recurrence], columns: int) -> None:
        self._is_lanczos = method.momentum and method.separable
        self._running = np.zeros(0, np.intp)
        self._target = np.zeros(0)
        self._history: list[HostArray] = []  # For each step, the logarithms of ‖r‖ and √κ in each column.
        self._steps = -1
        # With ρ = r·Mr, the trace of the inverse of Lanczos's matrix is Σⱼ αⱼ ρⱼ Σᵢ₌₀ʲ 1 / ρᵢ.
        self._sum_of_inverses, self._last_term, self._trace = np.zeros((3, columns))
        self._least_alpha = np.full(columns, np.inf)

    def observe(self, table: HostArray, columns: HostArray, x: Block) -> bool:
        is_live = table[Row.LIVE] > 0
        running = self._running = columns[is_live]
        self._target = table[Row.TARGET, is_live]
        steps = int(table[Row.STEPS].max())
        if not len(running) or steps <= self._steps:
            return False
        log = table[Row.LOG :, is_live].reshape(LOG_SLOTS, len(LOGGED), -1)
        squared_norm, alpha, rho = log[np.arange(self._steps + 1, steps + 1) % LOG_SLOTS].swapaxes(0, 1)
        self._steps = steps

        # The log pairs each ρ with the α of the step before it.
        sums = self._sum_of_inverses[running] + np.cumsum(1 / rho, axis=0)
        terms = np.vstack([self._last_term[running], rho * sums])
        traces = self._trace[running] + np.cumsum(alpha * terms[:-1], axis=0)
        least_alpha = np.minimum(self._least_alpha[running], np.where(alpha > 0, alpha, np.inf).min(axis=0))
        self._sum_of_inverses[running] = sums[-1]
        self._last_term[running] = terms[-1]
        self._trace[running] = traces[-1]
        self._least_alpha[running] = least_alpha

        # The trace is near 1 / λ_min, and 1 / α is a Rayleigh quotient near λ_max.
        figures = np.zeros((len(rho), 2, len(self._trace)), np.float32)
        figures[..., running] = np.log10(np.stack([squared_norm, traces / least_alpha], axis=1)) / 2
        self._history.extend(figures)
        return False

    def prognosis(self) -> Prognosis:
        quarter = max(self._steps // 4, 1)
        del self._history[: -2 * quarter - 1]
        log_norms, log_roots = np.array(self._history)[..., self._running].astype(float).swapaxes(0, 1)
        earlier, later = log_norms[-2 * quarter : -quarter], log_norms[-quarter:]
        rate = (earlier.mean(axis=0) - later.mean(axis=0)) / quarter
        digits = np.maximum(later.min(axis=0) - np.log10(self._target) / 2, 0)
        steps_left = np.fmin(np.where(rate > 0, digits / rate, np.inf), FORESIGHT * self._steps)
        if self._is_lanczos:
            growth = 10 ** (log_roots[-1] - log_roots[0])  # That of √κ, while the steps have doubled.
            bound = _by_condition(10 ** (2 * log_roots[-1]), digits) * np.where(growth > STILL_GROWING, 2, 1)
            # Only a lone eigenvalue makes it grow much faster than the steps, and CG is soon done with one.
            steps_left = np.fmin(steps_left, np.where(growth > STILL_GROWING**2, self._steps, bound))
        return Prognosis(self._steps, digits, steps_left)
