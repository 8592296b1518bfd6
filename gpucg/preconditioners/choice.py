"""Turning a name into a preconditioner, and choosing one for ``M="auto"``."""

import math
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Block, Csr
from gpucg.kernels.columns import random_block, read
from gpucg.operators.base import Operator
from gpucg.operators.dense import Dense
from gpucg.preconditioners.amg import AMG
from gpucg.preconditioners.base import Preconditioner, SetupContext, SetupError, Spectrum
from gpucg.preconditioners.block_jacobi import BlockJacobi
from gpucg.preconditioners.chebyshev import Chebyshev
from gpucg.preconditioners.fsai import FSAI
from gpucg.preconditioners.jacobi import Jacobi
from gpucg.preconditioners.nystrom import Nystrom

NAMED: dict[str, Preconditioner] = {
    preconditioner.name: preconditioner
    for preconditioner in (Jacobi(), BlockJacobi(), Chebyshev(), FSAI(), AMG(), Nystrom())
}

_SPARSE_FROM, _DENSE_FROM = 20_000, 1500  # Smaller systems are solved before a set-up could repay itself.
_LANCZOS_STEPS = 16
# Costs, in units of one Jacobi iteration on one column.
_AMG_SETUP, _AMG_SOLVE = 600, 130


class BuiltPreconditioner(NamedTuple):
    operator: Operator | None
    name: str
    note: str = ""


def build(preconditioner: Preconditioner | None, A: Operator, context: SetupContext) -> BuiltPreconditioner:
    """Set up `preconditioner`, or for None whatever promises the shortest solve."""
    preconditioner = preconditioner or _choose(A, context)
    if preconditioner is None:
        return BuiltPreconditioner(None, "none")
    try:
        if isinstance(
            preconditioner, Chebyshev
        ):  # Its set-up communicates, and fails on all processes alike.
            return BuiltPreconditioner(preconditioner.build(A, context), preconditioner.name)
        with A.comm.collective_errors():
            return BuiltPreconditioner(preconditioner.build(A, context), preconditioner.name)
    except SetupError as error:
        fallback = BuiltPreconditioner(None, "none") if A.diagonal is None else build(Jacobi(), A, context)
        return fallback._replace(note=f"Setting up {preconditioner.name!r} failed, because {error}.")


def fallback_preconditioner(A: Operator, context: SetupContext) -> BuiltPreconditioner | None:
    """What "auto" turns to when Jacobi has taken several times n steps, and so is losing to rounding."""
    built = build(FSAI(power=2), A, context)
    A.backend.synchronize()  # Solves on other streams share it.
    return built if built.name == FSAI.name else None


def _choose(A: Operator, context: SetupContext) -> Preconditioner | None:
    if A.diagonal is None:
        return None
    # Across processes, multigrid is local to each, which gains too little to be a safe default.
    if A.batch_shape or A.comm.distributed:
        return Jacobi()
    if isinstance(A, Dense):
        return Nystrom() if A.rows >= _DENSE_FROM and _has_few_large_eigenvalues(A, context) else Jacobi()
    return AMG() if A.rows >= _SPARSE_FROM and _multigrid_pays(A, context) else Jacobi()


def _predicted_iterations(spectrum: Spectrum) -> float:
    """CG's classical bound for eight digits."""
    if spectrum.converged or not spectrum.smallest > 0:
        return 0.0
    return math.sqrt(spectrum.largest / spectrum.smallest) * math.log(2e8) / 2


def _multigrid_pays(A: Operator, context: SetupContext) -> bool:
    kernels, backend, xp = context.kernels, A.backend, A.backend.xp
    ones = kernels.load(xp.ones_like(A.diagonal), A.dtype)
    sums = kernels.zeros_like(ones)
    A.multiply(kernels, ones, sums)
    # Without further hints, multigrid works when constants are nearly in the nullspace, as in diffusion.
    if not float(xp.mean(xp.abs(sums.array) / xp.abs(A.diagonal))) < 0.1:
        return False
    if A.matrix is None or _positive_coupling(A, A.matrix) > 0.2:
        return False
    # Starting from that smooth vector finds the small eigenvalues in a few steps.
    smooth = kernels.load(A.diagonal, A.dtype)
    spectrum = context.estimate_spectrum(A, Jacobi().build(A, context), smooth, _LANCZOS_STEPS)
    columns = 0.4 + 0.6 * context.columns  # Columns share the reading of the matrix.
    return _predicted_iterations(spectrum) > _AMG_SOLVE + _AMG_SETUP * backend.setup_penalty / columns


def _positive_coupling(A: Operator, matrix: Csr) -> float:
    """The positive off-diagonal mass against the diagonal's: small in diffusion, large in elasticity."""
    xp, data = A.backend.xp, matrix.data
    return float(xp.sum(xp.clip(xp.real(data), 0.0, None))) / float(xp.sum(A.diagonal)) - 1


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
    return _predicted_iterations(context.estimate_spectrum(A, None, noise, _LANCZOS_STEPS // 2)) > 0
