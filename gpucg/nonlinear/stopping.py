"""Every way in which a minimisation ends."""

from dataclasses import dataclass, replace

import numpy as np

from gpucg.backends.storage import FLOAT32, HostArray
from gpucg.nonlinear.objective import Objective
from gpucg.nonlinear.state import Iterate, State
from gpucg.status import RUNNING, Status

_RESOLVABLE = 1e3  # Times the default gtol: the coarsest gradient that differences may call zero.


@dataclass(frozen=True)
class Stopping:
    objective: Objective
    gtol: float | None
    xtol: float
    maxiter: int

    @property
    def nominal_gtol(self) -> float:
        default = 1e-4 if self.objective.value_dtype == FLOAT32 else 1e-6
        return default if self.gtol is None else self.gtol

    def tolerance(self, iterate: Iterate, value: HostArray) -> HostArray:
        """For ‖g‖∞ where f is `value`, in the objective's scale.

        The default also asks the gradient to fall, since a small one may only mean that f is small; but it
        asks for nothing finer than differences can resolve.
        """
        if self.gtol is not None:
            return np.ldexp(self.gtol, -self.objective.exponent)
        unit, first = np.ldexp(1.0, -self.objective.exponent), iterate.first_gradient_norm
        wanted = self.nominal_gtol * np.minimum(unit, first)
        if not self.objective.by_differences:
            return np.asarray(wanted)
        coarsest = self.nominal_gtol * np.maximum(_RESOLVABLE * unit, first)
        return np.asarray(np.clip(4 * self.objective.resolution(value), wanted, coarsest))

    def after_search(self, state: State, finished: HostArray, length: HostArray) -> State:
        """The first rule that holds ends a problem. `length` is that of its step."""
        iterate, progress = state.iterate, state.progress
        tolerance = self.tolerance(iterate, iterate.value)
        stationary = iterate.gradient_norm <= tolerance
        finite = np.isfinite(iterate.value + iterate.gradient_norm + iterate.step_scale)
        stuck = (progress.failed_searches > 1) | (progress.stalled_searches > 10)
        small = np.ldexp(iterate.gradient_norm, self.objective.exponent) <= self.nominal_gtol
        rules = (
            (~finite & (progress.evaluations == 0), Status.NON_FINITE),
            (iterate.value < iterate.unbounded_below, Status.UNBOUNDED),
            (stationary & (self.objective.resolution(iterate.value) > tolerance), Status.STAGNATED),
            (stationary | (length < self.xtol) | (small & stuck), Status.CONVERGED),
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


def out_of_evaluations(state: State) -> State:
    return replace(state, status=np.where(state.running, Status.MAX_ITERATIONS, state.status))
