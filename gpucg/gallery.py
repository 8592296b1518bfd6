"""Model problems: finite differences on a grid with zero boundary values, as SciPy CSR arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from gpucg.arguments import check_count, check_number

__all__ = ["diffusion", "poisson"]


def poisson(shape: int | Sequence[int], *, dtype: Any = np.float64) -> Any:
    """The negative Laplacian with unit spacing: 3, 5 or 7 points in one, two or three dimensions.

    Parameters
    ----------
    shape : int or tuple of int
        Grid points along each axis. Unknowns are numbered in C order.
    dtype : dtype
        That of the entries.

    Examples
    --------
    >>> import gpucg
    >>> gpucg.gallery.poisson(3).toarray()
    array([[ 2., -1.,  0.],
           [-1.,  2., -1.],
           [ 0., -1.,  2.]])
    """
    return diffusion(shape, 1.0, dtype=dtype)


def diffusion(
    shape: int | Sequence[int],
    coefficient: Any = None,
    *,
    sigma: float = 1.0,
    seed: int = 0,
    dtype: Any = np.float64,
) -> Any:
    """−∇·(c ∇u), with the harmonic mean of c on the face between two cells.

    Parameters
    ----------
    shape : int or tuple of int
        Cells along each axis. Unknowns are numbered in C order.
    coefficient : float or array of `shape`, optional
        The positive c. By default it is log-normal and independent from cell to cell.
    sigma, seed : float, int
        The standard deviation of log c, and the seed, for that default.
    dtype : dtype
        That of the entries.

    Examples
    --------
    >>> import gpucg
    >>> A = gpucg.gallery.diffusion((4, 5, 6), sigma=2.0)
    >>> A.shape, (A != A.T).nnz
    ((120, 120), 0)
    """
    sizes = tuple(check_count("shape", size, 1) for size in np.atleast_1d(np.asarray(shape, dtype=object)))
    if coefficient is None:
        coefficient = np.random.default_rng(seed).lognormal(0.0, check_number("sigma", sigma), sizes)
    cells = np.asarray(coefficient, dtype=np.float64)
    if cells.shape not in ((), sizes) or not ((cells > 0) & np.isfinite(cells)).all():
        raise ValueError(
            f"coefficient has shape {cells.shape}; pass positive finite values of shape {sizes}."
        )
    cells = np.broadcast_to(cells, sizes)
    n = math.prod(sizes)
    centre = np.zeros(sizes)
    bands = []
    offsets = []
    for axis, size in enumerate(sizes):
        padded = np.pad(np.moveaxis(cells, axis, 0), [(1, 1)] + [(0, 0)] * (len(sizes) - 1), mode="edge")
        faces = 2 / (1 / padded[:-1] + 1 / padded[1:])
        centre += np.moveaxis(faces[:-1] + faces[1:], 0, axis)
        if size > 1:
            faces[-1] = 0  # That face has no cell beyond it.
            stride = math.prod(sizes[axis + 1 :])
            bands += [-np.moveaxis(faces[1:], 0, axis).ravel()[: n - stride]] * 2
            offsets += [stride, -stride]
    return scipy.sparse.diags_array(
        [centre.ravel(), *bands], offsets=[0, *offsets], format="csr", dtype=dtype
    )
