"""Solving B d = g for a positive definite B near a symmetric H. A safely definite H is left alone.

H has shape (m, N, N) and g has shape (m, N, 1). Every threshold is relative to H.
"""

from collections.abc import Callable
from typing import Any

from gpucg.backends.storage import Array


def _spectral(xp: Any, H: Array, g: Array, modify: Callable[[Array, Array], Array]) -> Array:
    values, vectors = xp.linalg.eigh(H)
    floor = 10 * xp.finfo(H.dtype).eps * xp.max(xp.abs(values), axis=-1, keepdims=True)
    return vectors @ ((vectors.mT @ g) / modify(values, floor)[..., None])


def reflect_eigenvalues(xp: Any, H: Array, g: Array) -> Array:
    """Replace each eigenvalue λ by max(ε, |λ|)."""
    return _spectral(xp, H, g, lambda values, floor: xp.maximum(xp.abs(values), floor))


def shift_spectrum(xp: Any, H: Array, g: Array) -> Array:
    """Add max(0, ε − λmin) I. Taking ε ≥ −λmin keeps an indefinite H from becoming nearly singular."""

    def shift(values: Array, floor: Array) -> Array:
        least = values[:, :1]
        target = xp.maximum(floor, -least)
        return xp.where(least < target, values - least + target, values)

    return _spectral(xp, H, g, shift)


def modified_cholesky(xp: Any, H: Array, g: Array) -> Array:
    """Gill and Murray's L D Lᵀ of H + E, with E diagonal and only as large as it takes to bound L."""
    size = H.shape[-1]
    diagonal = xp.max(xp.abs(xp.linalg.diagonal(H)), axis=-1)
    whole = xp.max(xp.abs(H), axis=(-2, -1))
    bound = xp.maximum(diagonal, whole / size)[:, None, None]
    floor = xp.finfo(H.dtype).eps * whole[:, None, None]
    eliminated = []
    for _ in range(size - 1):
        column = H[:, 1:, :1]
        needed = xp.max(xp.abs(column), axis=1, keepdims=True) ** 2 / bound
        pivot = xp.maximum(xp.maximum(xp.abs(H[:, :1, :1]), needed), floor)
        multipliers = column / pivot
        eliminated.append((multipliers, g[:, :1, :] / pivot))
        H = H[:, 1:, 1:] - multipliers * column.mT
        g = g[:, 1:, :] - multipliers * g[:, :1, :]
    d = g / xp.maximum(xp.abs(H), floor)
    for multipliers, head in reversed(eliminated):
        d = xp.concat([head - multipliers.mT @ d, d], axis=1)
    return d


MODIFICATIONS = {"eigenvalue": reflect_eigenvalues, "shift": shift_spectrum, "cholesky": modified_cholesky}
