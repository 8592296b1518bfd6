"""Finding a factor of A itself, in its full precision, and refusing an A that is not positive definite."""

import math
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray, epsilon
from gpucg.factor.base import Factor, negative_beyond, null_pivot
from gpucg.factor.probes import Probes
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.select import compiled_for, kernels_for
from gpucg.linear.setup_cache import SetupCache
from gpucg.linear.system.setup import Setup
from gpucg.operators.placement import is_action
from gpucg.preconditioners.candidates import Built
from gpucg.preconditioners.cholesky import Cholesky, CholeskyByFronts

# With a unit diagonal, rounding A's entries and factorising them can move an eigenvalue by so many epsilons.
_LEAST_EIGENVALUE = 4


class Job(NamedTuple):
    name: str
    remedy: str  # What to do if there can be no factor.


class DefiniteFactor(NamedTuple):
    factor: Factor
    kernels: Kernels  # They can apply it.


def stored_setup(setups: SetupCache, job: Job) -> Setup:
    if setups.comm.distributed:
        raise ValueError(
            f"{job.name} needs a factor of the whole A, which comm does not allow; {job.remedy}."
        )
    if is_action(setups.A):
        raise TypeError(f"{job.name} needs the entries of A, but A is an operator; {job.remedy}.")
    setup = setups.get(None, 1)
    if setup.nullspace:
        raise np.linalg.LinAlgError(
            f"{job.name} needs a positive definite matrix, but A is singular, as it has a nullspace; "
            "add a small multiple of the identity."
        )
    setup.wait_until_ready()
    return setup


def definite_factor(setup: Setup, mode: str, job: Job, must_invert: bool = False) -> DefiniteFactor:
    """M if that will do, and otherwise one that is made now and kept. `mode` is the argument `kernels`."""
    if setup.definite_factor is None:
        built = setup.strategy.M
        if not (isinstance(built.operator, Factor) and built.operator.is_exact):
            built = _built(setup, built.source if isinstance(built.source, Cholesky) else Cholesky(), job)
        _require_definite(setup, _with_kernels(setup, built, mode), job)
        setup.definite_factor = built
    found = _with_kernels(setup, setup.definite_factor, mode)
    if must_invert and not found.factor.can_invert:
        return _with_kernels(setup, _built(setup, CholeskyByFronts(), job), mode)
    return found


def _built(setup: Setup, kind: Cholesky, job: Job) -> Built:
    try:
        return setup.candidates.get(kind.settled(setup.A, setup.candidates.context), may_round=False)
    except MemoryError as error:
        shortage = getattr(error, "shortage", "the memory has run out")
        raise MemoryError(f"{job.name} needs a factor, but {shortage}; {job.remedy}.") from error


def _with_kernels(setup: Setup, built: Built, mode: str) -> DefiniteFactor:
    assert isinstance(built.operator, Factor)
    kernels = kernels_for(setup.backend, mode)
    return DefiniteFactor(built.operator, compiled_for(kernels, math.inf if built.is_compiled else 0.0))


def _require_definite(setup: Setup, found: DefiniteFactor, job: Job) -> None:
    A = setup.A
    factor, kernels = found
    backend = setup.backend
    pivots = backend.asarray(factor.pivots).mT
    eps = epsilon(A.dtype)

    def refuse(is_guilty: HostArray, fault: str) -> None:
        if np.count_nonzero(is_guilty):
            index = ", ".join(map(str, np.unravel_index(is_guilty.argmax(), A.batch_shape)))
            name = f"A[{index}]" if A.batch_shape else "A"
            raise np.linalg.LinAlgError(f"{job.name} needs a positive definite matrix, but {name} {fault}.")

    wider = "use double precision, or " if eps > 1e-10 else ""
    singular = f"is singular in {A.dtype}; {wider}add a small multiple of the identity"
    is_unsound = backend.any_in_columns(~(pivots > null_pivot(eps)))
    if np.count_nonzero(is_unsound):
        refuse(~_is_finite(setup, kernels), "has an entry that is NaN or infinite; check how it was computed")
        is_negative = backend.any_in_columns(pivots < -negative_beyond(A))
        refuse(is_negative, "is indefinite; check its signs, or add a multiple of the identity")
        refuse(is_unsound, singular)
    refuse(factor.shifts > 0, singular)
    refuse(~(Probes(A, kernels).least_eigenvalue(factor) > _LEAST_EIGENVALUE * eps), singular)


def _is_finite(setup: Setup, kernels: Kernels) -> HostArray:
    A = setup.A
    noise = columns.random_block(kernels, A.rows, A.matrix_count, A.dtype)
    image = kernels.zeros_like(noise)
    A.multiply(kernels, noise, image)
    return np.asarray(np.isfinite(columns.max_abs(kernels, A.comm, image)))
