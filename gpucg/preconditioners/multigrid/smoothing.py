"""Chebyshev's polynomials of the fourth kind in W A, which need only an upper bound on its spectrum."""

from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Array, HostArray
from gpucg.operators.local_rows import LocalRows
from gpucg.operators.row_block import RowBlock
from gpucg.operators.sparse import Sparse
from gpucg.preconditioners.base import SetupContext
from gpucg.preconditioners.jacobi import Scaling
from gpucg.preconditioners.multigrid import formulas

_MIXED_SIGNS = 2.6  # The l1 norm of a scaled row, which is about 2 in a Laplacian.
_LANCZOS_STEPS = 8
_MARGIN = 1.1


class RowFacts(NamedTuple):
    diagonal: Array
    sums: Array
    least: Array  # The least entry of each row beside the diagonal.
    inverse_root: Array  # 1 / √diagonal, or 0 in the empty rows that an aggregate may leave.
    weights: Array  # W, for which the largest eigenvalue of W A is near 1.


def roots(degree: int) -> HostArray:
    return np.sin(np.pi * np.arange(degree, 0, -1) / (2 * degree + 1)) ** 2


def row_facts(
    A: LocalRows, context: SetupContext, smoothed: bool, mass: Array | float, rounding: float
) -> RowFacts:
    """A row counts as empty if its diagonal entry is only the `rounding` error in a sum of this `mass`."""
    sparse = context.sparse
    diagonal, sums, least = sparse.row_statistics(A.matrix)
    inverse_root = sparse.each(formulas.inverse_root, diagonal, mass, rounding)
    norms = sparse.absolute_product(A.matrix, A.halo.extended(inverse_root))
    weights = sparse.each(formulas.quotient, inverse_root, norms)  # No scaling changes this l1-Jacobi.
    scaled_norms = sparse.each(formulas.product, norms, inverse_root, 1.0)
    # With mixed signs, that bound is too cautious.
    if smoothed and A.comm.sum(sparse.backend.total(scaled_norms)) > _MIXED_SIGNS * A.partition.total:
        top = _largest_eigenvalue(A, weights, diagonal, context)
        # The estimate is rounded, so that all devices agree.
        weights /= float(np.fmin(1.0, np.ceil(64 * _MARGIN * top) / 64))
    return RowFacts(diagonal, sums, least, inverse_root, weights)


def _largest_eigenvalue(A: LocalRows, weights: Array, diagonal: Array, context: SetupContext) -> float:
    backend = context.sparse.backend
    xp = context.sparse.xp
    block, coupling = A.split()
    block = block.with_values(block.data)
    block.transient = True
    local = Sparse(backend, block)
    operator = local if A.halo.is_alone else RowBlock(local, coupling, A.partition)
    numbers = xp.arange(len(diagonal)) + A.partition.first
    noise = (numbers**2 * 0.6180339887 % 1 - 0.5) * xp.sqrt(xp.abs(diagonal))
    b = context.kernels_for(backend).load(noise[:, None], block.data.dtype)
    spectrum = context.estimate_spectrum(operator, Scaling(backend, weights[:, None]), b, _LANCZOS_STEPS)
    return A.comm.max(spectrum.largest)
