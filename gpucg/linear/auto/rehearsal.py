"""A Solver builds ahead: before it has any b, it climbs the ladder on a random load."""

import math

import numpy as np

from gpucg.kernels import columns
from gpucg.krylov.cg import ConjugateGradients
from gpucg.krylov.iteration import Iteration
from gpucg.krylov.recurrence import System
from gpucg.linear.auto import renting
from gpucg.linear.auto.constants import LEAST_BUDGET
from gpucg.linear.auto.forecast import Forecast, Prognosis
from gpucg.linear.auto.ladder import Ladder
from gpucg.linear.options import default_rtol
from gpucg.preconditioners.base import scaled_noise


def rehearse(ladder: Ladder, patience: int) -> None:
    """It ends once a look has foreseen the end of the solve, or nothing better is left to buy."""
    while ladder.is_open and _changes_rung(ladder, patience):
        pass


def _changes_rung(ladder: Ladder, patience: int) -> bool:
    A = ladder.candidates.A
    kernels = ladder.compiling.kernels.with_own_scratch()
    count = A.matrix_count
    rtol = default_rtol(A.dtype)
    prognosis = Prognosis.before_any_step(np.ones(count), np.full(count, rtol))
    if ladder.look(prognosis, None):
        return True
    if ladder.budget(prognosis, patience) == math.inf:
        return False
    load = scaled_noise(A, kernels, count)
    target = rtol * columns.norms(kernels, A.comm, load)
    forecast = Forecast(ConjugateGradients, count)

    def system() -> System:
        return System(ladder.compiling.kernels.with_own_scratch(), A, ladder.M.operator)

    iteration = Iteration(ConjugateGradients, system(), load, target, np.full(count, patience), [forecast])
    while ladder.is_open and renting.advance(
        iteration, ladder.budget(prognosis, patience), ladder.compiling, system
    ):
        earlier = prognosis
        prognosis = forecast.prognosis()
        ladder.charge(prognosis.steps - earlier.steps, len(prognosis.steps_left))
        if ladder.look(prognosis, None):
            return True
        if A.comm.max(float(prognosis.steps_left.max())) < max(prognosis.steps, LEAST_BUDGET):
            break
    return False
