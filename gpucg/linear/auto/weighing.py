"""Weighing one preconditioner against another, for `auto`."""

import math
from typing import TypeAlias

import numpy as np

from gpucg.backends.storage import Block, HostArray
from gpucg.factor.base import Factor
from gpucg.kernels.columns import random_block, read
from gpucg.krylov.lanczos import ritz_values
from gpucg.krylov.recurrence import System
from gpucg.linear.auto.progress import Progress
from gpucg.operators.base import Operator
from gpucg.operators.dense import Dense
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners import forecast
from gpucg.preconditioners.base import Preconditioner, scaled_noise
from gpucg.preconditioners.candidates import NAMED, Built, Candidates
from gpucg.preconditioners.multigrid.hierarchy import COARSEST
from gpucg.preconditioners.multigrid.multigrid import Multigrid

JACOBI = NAMED["jacobi"]
MULTIGRID = NAMED["amg"]
CHOLESKY = NAMED["cholesky"]
NYSTROM = NAMED["nystrom"]

Rivals: TypeAlias = tuple[Preconditioner, ...]

_DOUBT = 1.25  # A rival must win by this much, because a forecast of the iterations tends to exaggerate.
_JACOBI_MARGIN = 0.85  # Jacobi takes over again if it would need no more than this share of the time.
_RANKS_FROM = 20_000  # With fewer rows, several ranks have finished before multigrid could be set up.
_DENSE_FROM = 1500
_LANCZOS_STEPS = 8
_PILOT_FROM = 4  # Columns. With fewer, the solve's own first steps are the evidence, and none is wasted.
_PILOT_STEPS = 16
_FORESIGHT = 6  # A pilot can foresee about so many times the steps that it takes.
_CYCLES = 8  # The steps of a pilot with multigrid.
_DIGITS = 8.0
_TRIAL_CALLS = 450  # Trying Jacobi and giving it up costs as much as so many array operations.
_LOOK_CALLS = 100  # A look at the rows costs as much as so many array operations,
_LOOK_SHARE = 0.1  # which must be no more than this share of what a rival would cost.


def rivals_of_jacobi(candidates: Candidates, patience: int) -> Rivals:
    """Those that could finish within so many of its iterations."""
    A = candidates.A
    is_nearly_diagonal = A.total_entries < 2 * A.partition.total * A.matrix_count
    if is_nearly_diagonal or not A.total_entries:
        return ()
    can_coarsen = A.own_rows is not None and not A.batch_shape and A.partition.total > COARSEST
    if A.comm.distributed:
        return (MULTIGRID,) if can_coarsen and A.partition.total >= _RANKS_FROM else ()
    context = candidates.context
    longest = patience * forecast.iteration_seconds(A, context)
    rivals = (MULTIGRID, CHOLESKY) if can_coarsen else (CHOLESKY,)
    return tuple(rival for rival in rivals if rival.seconds(A, context, 0.0) < longest)


def cheapest(candidates: Candidates, rivals: Rivals, seconds: float) -> Preconditioner | None:
    """The rival that would finish soonest, if one would finish sooner than this.

    A later rival need only beat an earlier one's forecast times its `risk`. The factor must be listed last.
    """
    context = candidates.context
    to_beat = seconds / _DOUBT
    best = None
    for rival in rivals:
        own = rival.seconds(candidates.A, context, to_beat)
        if own < to_beat:
            best = rival
            to_beat = own * rival.risk(candidates.A, context)
    return best


def winner_at_once(candidates: Candidates, rivals: Rivals, can_watch: bool) -> Preconditioner | None:
    """The rival that should replace Jacobi before the first solve, if any."""
    A = candidates.A
    context = candidates.context
    if isinstance(context.earlier, Multigrid | Factor):
        return MULTIGRID if isinstance(context.earlier, Multigrid) else CHOLESKY
    step = forecast.iteration_seconds(A, context)
    call = forecast.costs_for(A, context).call
    least = _DOUBT * _least_seconds(candidates, rivals)
    if least < _TRIAL_CALLS * call:
        winner = cheapest(candidates, rivals, _TRIAL_CALLS * call)
        if winner:
            return winner
    wants_pilot = not can_watch or forecast.columns_per_solve(A, context) >= _PILOT_FROM * A.matrix_count
    repays_a_look = _LOOK_CALLS * call <= _LOOK_SHARE * least
    if MULTIGRID in rivals and repays_a_look:
        outlook = forecast.outlook(A, context)
        winner = cheapest(candidates, rivals, step * min(outlook.by_energy, outlook.by_band))
        if winner:
            return winner
        hint = outlook.by_energy if A.comm.distributed else outlook.by_dominance
        if outlook.has_hubs:  # Such graphs mix fast, whatever their row sums say.
            hint = 0.0
        wants_pilot = wants_pilot and (not can_watch or hint * step > least / 2)
    if not wants_pilot:
        return None
    jacobi = candidates.get(JACOBI).operator
    for steps in sorted({_PILOT_STEPS, max(_PILOT_STEPS, int(least / step / _FORESIGHT))}):
        seconds = step * _pilot(candidates, jacobi, steps)
        winner = cheapest(candidates, rivals, seconds)
        if winner or seconds < least / 4:
            return winner
    return None


def factor_beats(candidates: Candidates, M: ApproximateInverse) -> bool:
    """Whether it would finish before M does, going by a pilot."""
    step = forecast.iteration_seconds(candidates.A, candidates.context, M)
    return cheapest(candidates, (CHOLESKY,), step * _pilot(candidates, M, _CYCLES)) is not None


def better_rival(
    candidates: Candidates, rivals: Rivals, M: Built, progress: Progress
) -> Preconditioner | None:
    A = candidates.A
    context = candidates.context
    step = forecast.iteration_seconds(A, context, None if M.source is JACOBI else M.operator)
    others = tuple(rival for rival in rivals if rival is not JACOBI)
    by_rate = forecast.from_rate(progress.rho, progress.digits)
    winner = None
    # The Ritz values can only lower the forecast, so they are not needed unless this one calls for a change.
    if A.comm.any(by_rate * step > _DOUBT * _least_seconds(candidates, others)):
        left = _iterations_left(A, progress.alpha, progress.rho, progress.digits)
        left = A.comm.max(left)
        winner = cheapest(candidates, others, left * step)
    if winner or JACOBI not in rivals or not progress.slow_modes:
        return winner
    # Compare the lowest eigenvalue in sight under each preconditioner.
    values = ritz_values(progress.alpha, progress.rho)
    lowest = min(_rayleigh_quotient(progress.system, mode) for mode in progress.slow_modes)
    jacobi_steps = np.sqrt(2 / lowest * values[0] / values[-1]) * (len(progress.alpha) + by_rate)
    jacobi_seconds = jacobi_steps * forecast.iteration_seconds(A, context)
    return JACOBI if A.comm.any(bool(jacobi_seconds < _JACOBI_MARGIN * step * by_rate)) else None


def steps_before_first_look(candidates: Candidates, rivals: Rivals, M: Built) -> float:
    """Fewer could not foresee that a rival would win."""
    if M.source is not JACOBI:
        return 0.0
    step = forecast.iteration_seconds(candidates.A, candidates.context)
    return _least_seconds(candidates, rivals) / step / _FORESIGHT


def _least_seconds(candidates: Candidates, rivals: Rivals) -> float:
    context = candidates.context
    return min((rival.seconds(candidates.A, context, 0.0) for rival in rivals), default=math.inf)


def _iterations_left(A: Operator, alpha: HostArray, rho: HostArray, digits: float) -> float:
    """Without rounding CG ends within n steps. Once it has taken more, that bound says nothing."""
    return min(forecast.from_steps(alpha, rho, digits), max(A.partition.total, len(alpha)))


def _pilot(candidates: Candidates, M: ApproximateInverse | None, steps: int) -> float:
    """The iterations that M needs, going by its first few on one random column of one matrix."""
    first = np.zeros(1, np.int64)
    A = candidates.A.for_columns(first)
    context = candidates.own_context()
    noise = scaled_noise(A, context.kernels, 1)
    seen = context.estimate_spectrum(A, M and M.for_columns(first), noise, steps)
    is_running = len(seen.alpha) and not seen.converged
    left = _iterations_left(A, seen.alpha, seen.rho, _DIGITS) if is_running else 0
    return A.comm.max(len(seen.alpha) + left)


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
    context = candidates.own_context()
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
