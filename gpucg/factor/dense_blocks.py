"""The pivot blocks of a batch of fronts, which may be singular or indefinite."""

from typing import Any

import numpy as np

from gpucg.backends.storage import Array
from gpucg.factor.base import null_pivot


def adjoint(xp: Any, matrices: Array) -> Array:
    return xp.conj(matrices).mT


def inverse_factors(xp: Any, F: Array, rounding: float) -> tuple[Array, Array]:
    """W = L⁻¹, where F = L Lᴴ, and the pivots.

    The library's routine cannot replace a null pivot. Where it meets one, halving the blocks isolates that.
    """
    size = F.shape[-1]
    if size == 1:
        pivots = xp.real(F)
        roots = xp.sqrt(xp.where(pivots > null_pivot(rounding), pivots, 1.0))
        return xp.astype(1 / roots, F.dtype), pivots[..., 0]
    L = _library_factors(xp, F, rounding)
    if L is not None:
        return xp.tril(xp.linalg.inv(L)), xp.real(xp.linalg.diagonal(L)) ** 2

    half = size // 2
    first, first_pivots = inverse_factors(xp, F[..., :half, :half], rounding)
    below = F[..., half:, :half] @ adjoint(xp, first)
    second, second_pivots = inverse_factors(xp, F[..., half:, half:] - below @ adjoint(xp, below), rounding)
    upper = xp.concat([first, xp.zeros_like(below.mT)], axis=-1)
    lower = xp.concat([-second @ below @ first, second], axis=-1)
    return xp.concat([upper, lower], axis=-2), xp.concat([first_pivots, second_pivots], axis=-1)


def _library_factors(xp: Any, F: Array, rounding: float) -> Array | None:
    """None if a pivot is null. NumPy then raises, but CuPy may return anything, so the result is checked."""
    try:
        L = xp.linalg.cholesky(F)
    except np.linalg.LinAlgError:
        return None
    roots = xp.real(xp.linalg.diagonal(L))
    diagonal = xp.real(xp.linalg.diagonal(F))
    mismatch = xp.abs(xp.sum(xp.abs(L) ** 2, axis=-1) - diagonal)
    is_sound = (roots > null_pivot(rounding) ** 0.5) & (mismatch <= rounding**0.5 * diagonal)
    return L if bool(xp.all(is_sound)) else None
