"""Weighing one preconditioner against another, for `auto`."""

import numpy as np

from gpucg.backends.storage import Block, real_dtype
from gpucg.kernels.columns import random_block, read
from gpucg.linear.methods.base import System
from gpucg.linear.progress import Progress
from gpucg.operators.base import Operator
from gpucg.operators.dense import Dense
from gpucg.preconditioners import forecast
from gpucg.preconditioners.base import Preconditioner, ritz_values
from gpucg.preconditioners.candidates import NAMED, Candidates
from gpucg.preconditioners.multigrid.multigrid import Multigrid

JACOBI = NAMED["jacobi"]
MULTIGRID = NAMED["amg"]
NYSTROM = NAMED["nystrom"]

# Smaller systems are solved before a set-up could repay itself.
_SPARSE_FROM = 20_000
_DENSE_FROM = 1500
_LANCZOS_STEPS = 8
_PILOT_FROM = 4  # Columns. With fewer, the solve's own first steps are the evidence, and none is wasted.
_PILOT_STEPS = 16


def rivals_of_jacobi(A: Operator) -> tuple[Preconditioner, ...]:
    if A.partition.total < _SPARSE_FROM or A.total_entries < 2 * A.partition.total:
        return ()
    return (MULTIGRID,)


def multigrid_wins_at_once(candidates: Candidates, can_watch: bool) -> bool:
    A = candidates.A
    context = candidates.context()
    threshold = forecast.break_even(A, context.columns, forecast.has_hubs(A))
    by_energy, by_band = forecast.from_structure(A)
    if isinstance(context.earlier, Multigrid) or min(by_energy, by_band) > threshold:
        return True
    if (context.columns >= _PILOT_FROM and by_energy > threshold / 2) or not can_watch:
        for steps in sorted({_PILOT_STEPS, max(_PILOT_STEPS, int(threshold / 6))}):
            expected = _pilot(candidates, steps)
            if expected > threshold:
                return True
            if expected < threshold / 4:
                break
    return False


def better_rival(
    candidates: Candidates, rivals: tuple[Preconditioner, ...], progress: Progress
) -> Preconditioner | None:
    A = candidates.A
    columns = candidates.context().columns
    if MULTIGRID in rivals:
        threshold = forecast.break_even(A, columns, forecast.has_hubs(A))
        is_slow = forecast.from_steps(progress.alpha, progress.rho, progress.digits) > threshold
        return MULTIGRID if A.comm.any(is_slow) else None
    if not progress.slow_modes:
        return None
    # Compare the lowest eigenvalue in sight under each preconditioner.
    cost = forecast.iteration_cost(A, columns, progress.system.M) / forecast.iteration_cost(A, columns)
    values = ritz_values(progress.alpha, progress.rho)
    least = min(_rayleigh_quotient(progress.system, mode) for mode in progress.slow_modes)
    saving = np.sqrt(2 / least * values[0] / values[-1])
    left = forecast.from_rate(progress.rho, progress.digits)
    return JACOBI if A.comm.any(bool(saving * (len(progress.alpha) + left) < 0.85 * cost * left)) else None


def _pilot(candidates: Candidates, steps: int) -> float:
    """The iterations that Jacobi needs, going by its first few on one random column."""
    A = candidates.A
    context = candidates.context()
    noise = random_block(context.kernels, A.rows, 1, A.dtype)
    scales = A.backend.cast(A.backend.xp.sqrt(A.row_scales()), real_dtype(A.dtype))
    context.kernels.scale_rows(noise, scales, noise)
    seen = context.estimate_spectrum(A, candidates.get(JACOBI).operator, noise, steps)
    is_running = len(seen.alpha) and not seen.converged
    return A.comm.max(len(seen.alpha) + (forecast.from_steps(seen.alpha, seen.rho, 8) if is_running else 0))


def _rayleigh_quotient(system: System, x: Block) -> float:
    """That of x in the diagonally scaled A."""
    kernels = system.kernels
    A = system.A
    image = kernels.zeros_like(x)
    A.multiply(kernels, x, image)
    weighted = kernels.load(A.diagonal * x.array, x.dtype)
    energy = A.comm.sum(float(read(kernels, kernels.dots(x, image))[0]))
    mass = A.comm.sum(float(read(kernels, kernels.dots(x, weighted))[0]))
    return max(energy / mass, 1e-30) if mass > 0 else 1e-30


def has_few_large_eigenvalues(candidates: Candidates) -> bool:
    """Whether A is dense and like a kernel matrix K + σ² I."""
    A = candidates.A
    xp = A.backend.xp
    if not isinstance(A, Dense) or A.rows < _DENSE_FROM:
        return False
    if not float(xp.max(A.diagonal)) <= 10 * float(xp.min(A.diagonal)):
        return False
    context = candidates.context()
    kernels = context.kernels
    noise = random_block(kernels, A.rows, 1, A.dtype)
    image = kernels.zeros_like(noise)
    A.multiply(kernels, noise, image)
    # (Σλ)² / Σλ² counts the eigenvalues that matter, and ‖A noise‖² estimates Σλ².
    effective_rank = float(xp.sum(A.diagonal)) ** 2 / read(kernels, kernels.dots(image, image))[0]
    if not effective_rank < 2 * np.sqrt(A.rows):
        return False
    seen = context.estimate_spectrum(A, None, noise, _LANCZOS_STEPS)
    return not seen.converged and seen.smallest > 0
