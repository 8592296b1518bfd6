"""What a factor tells of A, in the user's order, units and library."""

import math
from typing import Any

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, Block, DType, HostArray, real_dtype
from gpucg.kernels.columns import sums_of_logs
from gpucg.kernels.protocol import Kernels
from gpucg.linear.options import SolveOptions
from gpucg.linear.prepare import prepare
from gpucg.linear.setup_cache import SetupCache
from gpucg.linear.statistics.definite import Job, definite_factor, stored_setup
from gpucg.linear.system.setup import Setup
from gpucg.operators.stored import scaled

_LOGDET = Job("logdet", "use gpucg.estimate_logdet")
_VARIANCES = Job(
    "inverse_diagonal", "estimate it as the mean of z * solve(z).x over columns z of random signs"
)
_SAMPLE = Job("sample", "if A = B @ B.conj().T, then solve(B @ z).x is such a sample")


def logdet(setups: SetupCache) -> Array:
    setup = stored_setup(setups, _LOGDET)
    A = setup.A
    with setup.backend.activate():
        values = np.zeros(A.matrix_count)
        if _has_entries(setup):
            factor, kernels = definite_factor(setup, setups.options.kernels, _LOGDET)
            values = sums_of_logs(kernels, factor.pivots.mT) - 2 * sums_of_logs(kernels, factor.scales)
            values += A.rows * math.log(2) * A.exponent
    return as_figure(setup.origin, values.reshape(A.batch_shape), real_dtype(A.dtype))


def inverse_diagonal(setups: SetupCache) -> Array:
    setup = stored_setup(setups, _VARIANCES)
    A = setup.A
    with setup.backend.activate():
        diagonal = np.zeros((A.matrix_count, A.rows))
        if _has_entries(setup):
            factor, kernels = definite_factor(setup, setups.options.kernels, _VARIANCES, must_invert=True)
            diagonal = factor.diagonal_of_inverse(kernels)
            if setup.renumbering:
                diagonal = setup.backend.take(diagonal, setup.renumbering.numbers, axis=1)
        return _for_the_user(setup, diagonal, real_dtype(A.dtype), (A.rows,))


def inverse_on(setups: SetupCache, places: tuple[HostArray, HostArray] | None) -> Array:
    """The entries of A⁻¹ in these rows and columns, or all of a dense one. A must be in the user's order."""
    setup = stored_setup(setups, _LOGDET)
    A = setup.A
    setup.require_symmetric("log det A has no derivatives")
    shape = (A.rows, A.rows) if places is None else (len(places[0]),)
    with setup.backend.activate():
        entries = np.zeros((A.matrix_count, 0))
        if _has_entries(setup):
            factor, kernels = definite_factor(setup, setups.options.kernels, _LOGDET, must_invert=True)
            entries = factor.dense_inverse(kernels) if places is None else factor.inverse_at(kernels, *places)
        return _for_the_user(setup, entries, A.dtype, shape)


def sample(setups: SetupCache, z: Any) -> Array:
    setup = stored_setup(setups, _SAMPLE)
    setup.require_symmetric("it is no precision matrix")
    problem = prepare(setups, z, None, SolveOptions(), "z", "sample")

    def multiply_by_root(_: Kernels, block: Block) -> Block:
        factor, kernels = definite_factor(setup, setups.options.kernels, _SAMPLE)
        out = kernels.zeros_like(block)
        problem.layout.spread("A", factor, np.arange(block.columns)).multiply_by_root(kernels, block, out)
        exponents = problem.layout.exponents("A", setup.A)
        if np.count_nonzero(exponents):
            kernels.axpby(out, np.exp2(-exponents / 2) * np.ones(block.columns), out)
        return out

    return problem.mapped(multiply_by_root)


def as_figure(home: Backend, values: HostArray, dtype: DType) -> Array:
    """An array of that library. As in NumPy's own functions, a lone number is a scalar there."""
    with home.activate():
        array = home.cast(values, dtype)
    return array[()] if isinstance(array, np.ndarray) else array


def _has_entries(setup: Setup) -> bool:
    return bool(setup.A.rows and setup.A.matrix_count)


def _for_the_user(setup: Setup, entries: Array, dtype: DType, shape: tuple[int, ...]) -> Array:
    """These are entries of the inverse, with the matrices along the first axis."""
    backend = setup.backend
    A = setup.A
    entries = backend.xp.reshape(backend.asarray(entries), (*A.batch_shape, *shape))
    exponent = A.exponent.reshape((*A.batch_shape, *[1] * len(shape)))
    return setup.origin.asarray(backend.cast(scaled(backend, entries, -exponent), dtype))
