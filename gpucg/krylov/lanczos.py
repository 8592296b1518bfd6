"""What CG's coefficients say about the spectrum and the error: they are the Lanczos process in disguise."""

from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Block, HostArray, epsilon
from gpucg.kernels.columns import norms
from gpucg.kernels.scalars import LOG_SLOTS, LOGGED, TARGET_MET, Row, log_row
from gpucg.krylov.cg import ConjugateGradients
from gpucg.krylov.iteration import iterate
from gpucg.krylov.recurrence import System
from gpucg.status import Status

_ALL_RITZ_VALUES = 100  # Up to so many steps, finding them all is quicker than finding three.


class Spectrum(NamedTuple):
    """What a few CG steps reveal about M A. The true extremes lie outside these."""

    smallest: float
    largest: float
    converged: bool
    x: Block | None = None  # Where the steps ended. The other fields are those of its first column.


def ritz_values(alpha: HostArray, rho: HostArray) -> HostArray:
    """The two smallest Ritz values of M A and the largest, from α₀…αₘ₋₁ and at least ρ₀…ρₘ₋₁."""
    from scipy.linalg import eigvalsh_tridiagonal, lapack

    steps = len(alpha)
    beta = rho[1:steps] / rho[: max(steps - 1, 0)]
    diagonal = 1 / alpha
    diagonal[1:] += beta / alpha[:-1]
    beside = np.sqrt(beta) / alpha[:-1]
    if not (steps and np.isfinite(diagonal).all() and np.isfinite(beside).all()):
        return np.array([np.nan])
    if steps > _ALL_RITZ_VALUES:
        ends = (0, 1), (steps - 1, steps - 1)
        return np.concatenate([eigvalsh_tridiagonal(diagonal, beside, "i", end) for end in ends])
    values = lapack.dsterf(diagonal, beside)[0] if steps > 1 else diagonal
    return np.append(values[:2], values[-1])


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
    x, tables = iterate(ConjugateGradients, system, b, target, limit, [_WholeLog()])
    table = tables[:, 0]
    if table[Row.STATUS] not in (TARGET_MET, Status.MAX_ITERATIONS):
        return Spectrum(np.nan, np.nan, False)
    _, alpha, rho = table[log_row(0) :].reshape(-1, len(LOGGED))[: int(table[Row.STEPS]) + 1].T
    values = ritz_values(alpha[1:], rho)
    return Spectrum(values[0], values[-1], bool(table[Row.STATUS] == TARGET_MET), x)
