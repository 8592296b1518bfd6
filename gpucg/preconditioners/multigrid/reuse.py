"""How far a matrix has drifted from the one that a hierarchy was made for, seen through two probes."""

from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Array, Block
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator


class Response(NamedTuple):
    rough: Block
    smooth: Block
    rows: Array  # A times the rough probe, with each row divided by its diagonal.
    diagonal: Array
    energy: float  # Of the smooth probe.


def first_response(kernels: Kernels, A: Operator, M: Operator) -> Response:
    numbers = kernels.xp.arange(A.rows, dtype=kernels.xp.float64, device=A.backend.device) + A.partition.first
    signs = numbers**2 * 0.6180339887 % 1 < 0.5
    rough = kernels.load(2 * A.backend.cast(signs[:, None], A.dtype) - 1, A.dtype)
    smooth = kernels.zeros_like(rough)
    M.multiply(kernels, kernels.load((rough.array + 0.1) * A.diagonal, A.dtype), smooth)
    return response(kernels, A, rough, smooth)


def response(kernels: Kernels, A: Operator, rough: Block, smooth: Block) -> Response:
    A.multiply(kernels, smooth, image := kernels.zeros_like(smooth))
    energy = float(columns.read(kernels, A.comm.allreduce(kernels.dots(smooth, image)))[0])
    A.multiply(kernels, rough, image)
    return Response(rough, smooth, image.array / A.diagonal, A.diagonal, energy)


def serves_as_it_is(A: Operator, old: Response, new: Response) -> bool:
    """Up to a common factor, no row has changed by much, nor has the energy of a smooth vector."""
    ratios = new.diagonal / old.diagonal
    low, high, change = -_highest(A, -ratios), _highest(A, ratios), _highest(A, abs(new.rows - old.rows))
    energy = np.float64(new.energy) / old.energy
    return bool(
        low > 1e-3 and high < min(1.4 * low, 1e3) and change < 0.2 and low / 1.2 < energy < 1.2 * high
    )


def keeps_its_couplings(A: Operator, old: Response, new: Response) -> bool:
    """Each row still weighs its neighbours much as it did, and that is what interpolation depends on."""
    change = abs(new.rows - old.rows)
    mean = A.comm.sum(float(A.backend.xp.sum(change))) / A.partition.total
    return _highest(A, change) < 0.7 and mean < 0.1


def _highest(A: Operator, values: Array) -> float:
    return A.comm.max(float(A.backend.xp.max(values)) if A.rows else -np.inf)
