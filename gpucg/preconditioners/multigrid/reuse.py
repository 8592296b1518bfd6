"""How far a matrix has drifted from the one that a hierarchy was made for, seen through two probes."""

from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Array, Block
from gpucg.kernels import columns
from gpucg.kernels.portable.sparse import SparseKernels
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse

# The benchmark section `setup` shows what these limits give on diffusion whose coefficients have drifted.
_COMMON_FACTOR = 1e3  # Beyond it, the scales that the levels were stored with no longer suit A.
_DIAGONAL_SPREAD = 1.4  # The most by which one diagonal entry may have outgrown another.
_ENERGY_DRIFT = 1.2  # The most by which a smooth vector's energy may have outgrown the diagonal.
# A row's change is that of its product with a vector of signs, as a share of its diagonal.
_ROW_CHANGE_FOR_VALUES = 0.2
_ROW_CHANGE_FOR_INTERPOLATION = 0.7
_MEAN_CHANGE_FOR_INTERPOLATION = 0.1
_STRONG = 0.01  # A coupling of this share of the diagonal
_CUT = 30  # is cut if it falls so many times.
_CUT_SHARE = 1e-4  # Of the rows.


class Response(NamedTuple):
    rough: Block
    smooth: Block
    rows: Array  # A times the rough probe, with each row divided by its diagonal.
    diagonal: Array
    energy: float  # That is xᴴ A x for the smooth probe.


def first_response(kernels: Kernels, A: Operator, M: ApproximateInverse) -> Response:
    numbers = kernels.xp.arange(A.rows, dtype=kernels.xp.float64, device=A.backend.device) + A.partition.first
    signs = numbers**2 * 0.6180339887 % 1 < 0.5
    rough = kernels.load(2 * A.backend.cast(signs[:, None], A.dtype) - 1, A.dtype)
    smooth = kernels.zeros_like(rough)
    M.multiply(kernels, kernels.load((rough.array + 0.1) * A.diagonal, A.dtype), smooth)
    return response(kernels, A, rough, smooth)


def response(kernels: Kernels, A: Operator, rough: Block, smooth: Block) -> Response:
    image = kernels.zeros_like(smooth)
    A.multiply(kernels, smooth, image)
    energy = float(columns.read(kernels, A.comm.allreduce(kernels.dots(smooth, image)))[0])
    A.multiply(kernels, rough, image)
    return Response(rough, smooth, image.array * A.inverse_diagonal(), 1 / A.inverse_diagonal(), energy)


def serves_as_it_is(A: Operator, old: Response, new: Response) -> bool:
    """Up to a common factor, no row has changed by much, nor has the energy of a smooth vector."""
    ratios = new.diagonal / old.diagonal
    least_ratio = -_highest(A, -ratios)
    most_ratio = _highest(A, ratios)
    energy_ratio = np.float64(new.energy) / old.energy
    is_in_range = least_ratio > 1 / _COMMON_FACTOR and most_ratio < _COMMON_FACTOR
    is_common = most_ratio < _DIAGONAL_SPREAD * least_ratio
    keeps_rows = _highest(A, abs(new.rows - old.rows)) < _ROW_CHANGE_FOR_VALUES
    keeps_energy = least_ratio / _ENERGY_DRIFT < energy_ratio < _ENERGY_DRIFT * most_ratio
    return bool(is_in_range and is_common and keeps_rows and keeps_energy)


def keeps_its_couplings(A: Operator, old: Response, new: Response) -> bool:
    """Each row still weighs its neighbours much as it did, and that is what interpolation depends on."""
    change = abs(new.rows - old.rows)
    mean = A.comm.sum(A.backend.total(change)) / A.partition.total
    return _highest(A, change) < _ROW_CHANGE_FOR_INTERPOLATION and mean < _MEAN_CHANGE_FOR_INTERPOLATION


def has_cut_couplings(A: Operator, earlier: Operator, sparse: SparseKernels) -> bool:
    """Whether strong couplings have all but vanished. Their rows need not have changed by much."""
    assert A.own_rows
    assert earlier.own_rows
    xp = sparse.xp
    backend = sparse.backend
    indptr, _, new = map(backend.asarray, A.own_rows.arrays)
    old = xp.abs(backend.asarray(earlier.own_rows.data))
    common = -_highest(A, -earlier.inverse_diagonal() / A.inverse_diagonal())
    fallen = xp.flatnonzero(xp.abs(new) * (_CUT / common) < old)
    diagonal = backend.asarray(earlier.diagonal)[xp.searchsorted(indptr, fallen, side="right") - 1, 0]
    cut = backend.total(old[fallen] > _STRONG * diagonal)
    return A.comm.sum(cut) > _CUT_SHARE * A.partition.total


def _highest(A: Operator, values: Array) -> float:
    return A.comm.max(A.backend.largest(values))
