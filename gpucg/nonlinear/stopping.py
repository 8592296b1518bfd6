"""Every way in which a minimisation ends."""

from dataclasses import dataclass, replace

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.nonlinear.objective import Objective
from gpucg.nonlinear.state import State
from gpucg.status import RUNNING, Status


@dataclass(frozen=True)
class Stopping:
    objective: Objective
    gtol: float
    xtol: float
    maxiter: int

    def is_small(self, gradient_norm: HostArray) -> HostArray:
        return np.asarray(np.ldexp(gradient_norm, self.objective.exponent) <= self.gtol)

    def after_search(self, state: State, finished: HostArray, length: HostArray) -> State:
        """The first rule that holds ends a problem. `length` is that of its step."""
        iterate, progress = state.iterate, state.progress
        stationary = self.is_small(iterate.gradient_norm)
        resolved = self.is_small(self.objective.resolution(iterate.value))
        finite = np.isfinite(iterate.value + iterate.gradient_norm + iterate.step_scale)
        rules = (
            (~finite & (progress.evaluations == 0), Status.NON_FINITE),
            (iterate.value < iterate.unbounded_below, Status.UNBOUNDED),
            (stationary & ~resolved, Status.STAGNATED),
            (stationary | (length < self.xtol), Status.CONVERGED),
            (progress.iterations >= self.maxiter, Status.MAX_ITERATIONS),
            (progress.failed_searches > 1, Status.LINE_SEARCH_FAILED),
            (progress.stalled_searches > 100 + 5 * min(self.objective.space.size, 1000), Status.STAGNATED),
        )
        status = state.status.copy()
        for holds, ending in rules:
            status[holds & finished & (status == RUNNING)] = ending
        return replace(state, status=status)


def stopped_by_callback(state: State) -> State:
    return replace(state, status=np.where(state.running, Status.STOPPED, state.status))
