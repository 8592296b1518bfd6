"""Finding the vectors that A nearly annihilates, where they are not the constants that coarsening assumes.

This is adaptive multigrid, after Brezina and others (2004): a poor hierarchy is used to find a better one.
"""

import numpy as np

from gpucg.backends.storage import Array, double_dtype
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners.base import SetupContext, scaled_noise
from gpucg.preconditioners.multigrid import formulas

_NEGATIVE_SUM = 0.02  # As a share of the diagonal entry.
_SCALED_SHARE = 0.02  # Of the rows. Boundary conditions leave negative sums in up to 0.005 of them.
_UNIT_DIAGONAL = 1.001
_DAMPING = 0.7
_FIRST_SWEEPS = 16
_LATER_SWEEPS = 4
_INVERSE_STEPS = 8
_GOOD_CONDITION = 2.8  # With it, CG gains eight digits in 14 steps.
_LEAST_SCALE = 1e-12  # Of the largest, in the diagonally scaled A.

_SLOW_MODES = 8
_MODE_STEPS = 16
_TRANSLATION_WEIGHT = 30  # Against the slowest mode found, so that every aggregate keeps the translations.


def has_unit_diagonal(A: Operator) -> bool:
    """Any constant counts as 1."""
    return A.scale_range < _UNIT_DIAGONAL


def looks_scaled(A: Operator, context: SetupContext) -> bool:
    """The rows of diffusion add up to zero or more, unless the unknowns have been scaled."""
    return context.once(negative_share, A) > (0 if has_unit_diagonal(A) else _SCALED_SHARE)


def negative_share(A: Operator, context: SetupContext) -> float:
    """The share of the rows that add up to clearly less than zero."""
    kernels = context.kernels
    sparse = context.sparse
    ones = kernels.view(kernels.xp.ones_like(A.diagonal), A.dtype)
    sums = kernels.zeros_like(ones)
    A.multiply(kernels, ones, sums)
    figures = map(sparse.backend.asarray, (sums.array, A.diagonal))
    negative = A.comm.sum(sparse.backend.total(sparse.each(formulas.is_negative, *figures, _NEGATIVE_SUM)))
    return negative / A.partition.total


def relaxed_ones(A: Operator, context: SetupContext) -> Array:
    """Relaxing A v = 0 brings v near the scaling, times a smooth function that does no harm."""
    return _relaxed(A, context, context.kernels.xp.sqrt(A.inverse_diagonal()), _FIRST_SWEEPS)


def better_scale(A: Operator, M: ApproximateInverse, scale: Array, context: SetupContext) -> Array | None:
    """One step of inverse iteration, or None if the hierarchy M, made with this scale, is good enough."""
    kernels = context.kernels
    b = kernels.load(A.diagonal * A.backend.asarray(scale)[:, None], A.dtype)
    seen = context.estimate_spectrum(A, M, b, _INVERSE_STEPS)
    if seen.x is None or not seen.largest > _GOOD_CONDITION * seen.smallest:
        return None
    return _relaxed(A, context, kernels.xp.abs(seen.x.array), _LATER_SWEEPS)


def _relaxed(A: Operator, context: SetupContext, start: Array, sweeps: int) -> Array:
    """The result is positive, and on the device of the sparse kernels."""
    kernels = context.kernels
    xp = kernels.xp
    inverse = A.inverse_diagonal()
    weights = A.backend.cast(_DAMPING * inverse, A.dtype)
    v = kernels.load(start, A.dtype)
    other = kernels.zeros_like(v)
    zero = kernels.zeros_like(v)
    for _ in range(sweeps):
        A.relax(kernels, v, zero, weights, other)
        v, other = other, v
    sizes = xp.abs(v.array) / xp.sqrt(inverse)
    largest = A.comm.max(A.backend.largest(sizes))
    sizes = xp.where(sizes > _LEAST_SCALE * largest, sizes / largest, _LEAST_SCALE)
    return context.sparse.backend.asarray((sizes * xp.sqrt(inverse))[:, 0])


def condition(A: Operator, M: ApproximateInverse, context: SetupContext) -> float:
    """That of M A, as far as a few steps can see. It is NaN if they break down."""
    seen = context.estimate_spectrum(A, M, scaled_noise(A, context.kernels, 1), _MODE_STEPS)
    return float(seen.largest / seen.smallest)


def slow_modes(
    A: Operator, M: ApproximateInverse, translations: Array | None, context: SetupContext
) -> Array | None:
    """The errors that CG with M leaves, each weighted by how slow it is. A must be on one rank."""
    kernels = context.kernels
    backend = A.backend
    xp = kernels.xp
    noise = scaled_noise(A, context.kernels, _SLOW_MODES)
    modes = kernels.zeros_like(noise)
    image = kernels.zeros_like(noise)
    M.multiply(kernels, noise, modes)
    A.multiply(kernels, modes, image)
    found = context.estimate_spectrum(A, M, kernels.load(image.array, A.dtype), _MODE_STEPS).x
    if found is None:
        return None
    kernels.axpby(modes, 1.0, modes, -1.0, found)
    A.multiply(kernels, modes, image)

    # With an energy of 1 each, and orthogonal in it, the slowest modes are the longest.
    wide = np.promote_types(A.dtype, backend.sum_dtype)
    vectors = backend.cast(modes.array, wide)
    energies, rotation = np.linalg.eigh(
        backend.to_numpy(xp.conj(vectors).mT @ backend.cast(image.array, wide))
    )
    if not energies[0] > 0:
        return None
    vectors = context.sparse.backend.asarray(vectors @ backend.cast(rotation / np.sqrt(energies), wide))
    vectors = vectors.astype(double_dtype(A.dtype))
    if translations is None:
        return vectors
    sparse_xp = context.sparse.xp
    weight = _TRANSLATION_WEIGHT * sparse_xp.linalg.norm(vectors) / sparse_xp.linalg.norm(translations[:, 0])
    return sparse_xp.concatenate([weight * translations, vectors], axis=1)
