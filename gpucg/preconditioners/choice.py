"""Turning a name into a preconditioner, and choosing one for ``M="auto"``."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import FLOAT32, Block, HostArray, real_dtype
from gpucg.kernels.columns import random_block, read
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.select import kernels_for
from gpucg.operators.base import Operator, Renumbering
from gpucg.operators.dense import Dense
from gpucg.preconditioners import forecast
from gpucg.preconditioners.amg import AMG
from gpucg.preconditioners.base import Preconditioner, SetupContext, SetupError, ritz_values
from gpucg.preconditioners.block_jacobi import BlockJacobi
from gpucg.preconditioners.chebyshev import Chebyshev
from gpucg.preconditioners.fsai import FSAI
from gpucg.preconditioners.jacobi import Jacobi
from gpucg.preconditioners.multigrid.multigrid import Multigrid
from gpucg.preconditioners.nystrom import Nystrom
from gpucg.preconditioners.renumbering import has_neighbourhoods, may_renumber, renumbered

NAMED: dict[str, Preconditioner] = {
    preconditioner.name: preconditioner
    for preconditioner in (Jacobi(), BlockJacobi(), Chebyshev(), FSAI(), AMG(), Nystrom())
}

_SPARSE_FROM, _DENSE_FROM = 20_000, 1500  # Smaller systems are solved before a set-up could repay itself.
_LANCZOS_STEPS = 8
_PILOT_FROM = 4  # Columns. With fewer, the solve's own first steps are the evidence, and none is wasted.
_PILOT_STEPS = 16
_RENUMBER_FROM = 100  # Iterations with Jacobi.
MULTIGRID_STEPS = 32  # It is judged only if it takes more.


class Progress(NamedTuple):
    """A solve so far, in one of its columns."""

    kernels: Kernels
    A: Operator
    slow_modes: list[Block]  # x and its change since the last look, or none in a pilot.
    alpha: HostArray
    rho: HostArray
    digits: float  # That it must gain in all.


class Trial(NamedTuple):
    should_switch: Callable[[Progress], bool]
    successor: Callable[[], "BuiltPreconditioner"]
    is_pilot: bool  # Its steps only gather evidence, so the result names the successor alone.


class BuiltPreconditioner(NamedTuple):
    operator: Operator | None
    name: str
    note: str = ""
    trial: Trial | None = None
    fallback: Callable[[], "BuiltPreconditioner"] | None = None  # For when this one is losing to rounding.


def build(preconditioner: Preconditioner, A: Operator, context: SetupContext) -> BuiltPreconditioner:
    calls_user = A.diagonal is None  # Then the other ranks may be waiting inside A, out of our reach.
    try:
        with contextlib.nullcontext() if calls_user else A.comm.collective_errors():
            operator = preconditioner.build(A, context)
    except SetupError as error:
        fallback = BuiltPreconditioner(None, "none") if A.diagonal is None else build(Jacobi(), A, context)
        return fallback._replace(note=f"Setting up {preconditioner.name!r} failed, because {error}.")
    built = BuiltPreconditioner(operator, preconditioner.name)
    if isinstance(operator, Multigrid) and operator.single and real_dtype(A.dtype) != FLOAT32:
        note = "Its levels were built again in double precision."
        again = _later(partial(build, preconditioner), A, replace(context, may_round=False), note)
        return built._replace(fallback=again)
    return built


def _later(
    set_up: Callable[[Operator, SetupContext], BuiltPreconditioner],
    A: Operator,
    context: SetupContext,
    note: str = "",
) -> Callable[[], BuiltPreconditioner]:
    """A set-up that a solve may ask for. Solves in other threads and streams then share it."""
    made: dict[None, BuiltPreconditioner] = {}
    backend, mode = A.backend, context.kernels.kind.replace("tuned", "auto")
    # It must not keep alive the earlier matrix, or the first set-up's work space.
    context = replace(context, kernels=kernels_for(backend, mode, A.entries), earlier=None, earlier_A=None)

    def make() -> BuiltPreconditioner:
        with A.comm.collective_errors():
            built = set_up(A, replace(context, kernels=kernels_for(backend, mode, A.entries)))
        return built._replace(note=built.note or note)

    return lambda: backend.share(made, None, make)


def build_named(M: str | Preconditioner, A: Operator, context: SetupContext) -> BuiltPreconditioner:
    if isinstance(M, str) and M == "auto":
        return _choose(A, context)
    built = build(preconditioner := NAMED[M] if isinstance(M, str) else M, A, context)
    if isinstance(preconditioner, Jacobi) and A.matrix and not A.batch_shape and may_renumber(A, context):
        steps = forecast.from_structure(A)[0]
        if renumbering := _renumbering_for_jacobi(A, context, steps, forecast.has_hubs(A)):
            return built._replace(operator=_renumbered_jacobi(renumbering, context))
    return built


def _choose(A: Operator, context: SetupContext) -> BuiltPreconditioner:
    """What promises the shortest solve."""
    if A.diagonal is None:
        return BuiltPreconditioner(None, "none")
    if isinstance(A, Dense) and A.rows >= _DENSE_FROM and _has_few_large_eigenvalues(A, context):
        return build(Nystrom(), A, context)
    if A.own_rows is None or A.batch_shape:
        return build(Jacobi(), A, context)
    jacobi = _jacobi_then_fsai(A, context)
    if A.partition.total < _SPARSE_FROM or A.total_entries < 2 * A.partition.total:
        return jacobi
    has_hubs = forecast.has_hubs(A)
    threshold, multigrid = (
        forecast.break_even(A, context.columns, has_hubs),
        partial(_watched_multigrid, jacobi),
    )
    by_energy, by_band = forecast.from_structure(A)
    if isinstance(context.earlier, Multigrid) or min(by_energy, by_band) > threshold:
        return multigrid(A, context)
    piloted = A
    if renumbering := _renumbering_for_jacobi(A, context, by_energy, has_hubs):
        context, piloted = replace(context, renumbering=renumbering), renumbering.A
        jacobi = jacobi._replace(operator=_renumbered_jacobi(renumbering, context))
    if (context.columns >= _PILOT_FROM and by_energy > threshold / 2) or not context.can_switch:
        for steps in sorted({_PILOT_STEPS, max(_PILOT_STEPS, int(threshold / 6))}):
            if (expected := _pilot(piloted, jacobi.operator, context, steps)) > threshold:
                return multigrid(A, context)
            if expected < threshold / 4:
                break

    def is_slow(progress: Progress) -> bool:
        return forecast.from_steps(progress.alpha, progress.rho, progress.digits) > threshold

    return jacobi._replace(trial=Trial(is_slow, _later(multigrid, A, context), is_pilot=True))


def _renumbering_for_jacobi(
    A: Operator, context: SetupContext, steps: float, has_hubs: bool
) -> Renumbering | None:
    """If so many `steps` would repay one."""
    is_mesh = (
        A.matrix
        and steps > _RENUMBER_FROM
        and may_renumber(A, context)
        and not has_hubs
        and has_neighbourhoods(A.matrix)
    )
    return renumbered(A, context, 1) if is_mesh else None


def _renumbered_jacobi(renumbering: Renumbering, context: SetupContext) -> Operator:
    (scaling := Jacobi().build(renumbering.A, context)).renumbering = renumbering
    return scaling


def _jacobi_then_fsai(A: Operator, context: SetupContext) -> BuiltPreconditioner:
    """When Jacobi has taken several times n steps, it is losing to rounding."""
    return build(Jacobi(), A, context)._replace(fallback=_later(partial(build, FSAI(power=2)), A, context))


def _pilot(A: Operator, jacobi: Operator | None, context: SetupContext, steps: int) -> float:
    """The iterations that Jacobi needs, going by its first few on one random column."""
    noise = random_block(context.kernels, A.rows, 1, A.dtype)
    scales = A.backend.cast(A.backend.xp.sqrt(A.row_scales()), real_dtype(A.dtype))
    context.kernels.scale_rows(noise, scales, noise)
    seen = context.estimate_spectrum(A, jacobi, noise, steps)
    is_running = len(seen.alpha) and not seen.converged
    return A.comm.max(len(seen.alpha) + (forecast.from_steps(seen.alpha, seen.rho, 8) if is_running else 0))


def _watched_multigrid(
    jacobi: BuiltPreconditioner, A: Operator, context: SetupContext
) -> BuiltPreconditioner:
    built = build(AMG(), A, context)
    if not isinstance(M := built.operator, Multigrid):
        return built
    if len(M.levels) == 1:
        return jacobi._replace(note="Multigrid was dropped, because A could not be coarsened.")
    cost = forecast.iteration_cost(A, context.columns, M) / forecast.iteration_cost(A, context.columns)

    def is_slower_than_jacobi(progress: Progress) -> bool:
        if not progress.slow_modes:
            return False
        # Compare the lowest eigenvalue in sight under each preconditioner.
        values = ritz_values(progress.alpha, progress.rho)
        least = min(_rayleigh_quotient(progress, mode) for mode in progress.slow_modes)
        saving = np.sqrt(2 / least * values[0] / values[-1])
        left = forecast.from_rate(progress.rho, progress.digits)
        return bool(saving * (len(progress.alpha) + left) < 0.85 * cost * left)

    dropped = jacobi._replace(note="Multigrid was dropped, because it was not paying off.")
    return built._replace(trial=Trial(is_slower_than_jacobi, lambda: dropped, is_pilot=False))


def _rayleigh_quotient(progress: Progress, x: Block) -> float:
    """In the diagonally scaled A."""
    kernels, A = progress.kernels, progress.A
    image, weighted = kernels.zeros_like(x), kernels.load(A.diagonal * x.array, x.dtype)
    A.multiply(kernels, x, image)
    energy, mass = (
        A.comm.sum(float(read(kernels, kernels.dots(x, other))[0])) for other in (image, weighted)
    )
    return max(energy / mass, 1e-30) if mass > 0 else 1e-30


def _has_few_large_eigenvalues(A: Operator, context: SetupContext) -> bool:
    kernels, xp = context.kernels, A.backend.xp
    if not float(xp.max(A.diagonal)) <= 10 * float(xp.min(A.diagonal)):
        return False
    noise = random_block(kernels, A.rows, 1, A.dtype)
    image: Block = kernels.zeros_like(noise)
    A.multiply(kernels, noise, image)
    # (Σλ)² / Σλ² counts the eigenvalues that matter, and ‖A noise‖² estimates Σλ².
    effective_rank = float(xp.sum(A.diagonal)) ** 2 / read(kernels, kernels.dots(image, image))[0]
    if not effective_rank < 2 * np.sqrt(A.rows):
        return False
    seen = context.estimate_spectrum(A, None, noise, _LANCZOS_STEPS)
    return not seen.converged and seen.smallest > 0
