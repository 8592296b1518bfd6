"""What CG's coefficients say about the spectrum and the error: they are the Lanczos process in disguise."""

import numpy as np

from gpucg.backends.storage import Block, HostArray, epsilon
from gpucg.kernels.columns import norms
from gpucg.kernels.scalars import LOG_SLOTS, LOGGED, TARGET_MET, Row, log_row
from gpucg.linear.iteration import iterate
from gpucg.linear.methods.base import System
from gpucg.linear.methods.cg import ConjugateGradients
from gpucg.preconditioners.base import Spectrum, ritz_values
from gpucg.status import Status


def squared_error(rho: HostArray, smallest: float) -> float:
    """Meurant and Tichý's bound on the last ‖x − x*‖² in the A-norm, given the smallest eigenvalue."""
    return float(1 / (smallest * (1 / rho).sum()))


class _WholeLog:
    every_step = False
    logging = True
    interval = LOG_SLOTS - 1

    def observe(self, table: HostArray, columns: HostArray, x: Block) -> bool:
        return False


def estimate_spectrum(system: System, b: Block, steps: int) -> Spectrum:
    """Take a few steps on the right-hand sides b, which are destroyed."""
    target = np.sqrt(epsilon(b.dtype)) * norms(system.kernels, system.A.comm, b)
    limit = np.full(b.columns, min(steps, LOG_SLOTS - 1))
    x, tables = iterate(ConjugateGradients, system, b, target, limit, _WholeLog())
    table = tables[:, 0]
    if table[Row.STATUS] not in (TARGET_MET, Status.MAX_ITERATIONS):
        return Spectrum(np.nan, np.nan, False)
    _, alpha, rho = table[log_row(0) :].reshape(-1, len(LOGGED))[: int(table[Row.STEPS]) + 1].T
    values = ritz_values(alpha[1:], rho)
    return Spectrum(values[0], values[-1], bool(table[Row.STATUS] == TARGET_MET), alpha[1:], rho, x)
