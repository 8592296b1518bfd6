"""Work on the columns of a block that is safe at any magnitude."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, Block, DType, HostArray
from gpucg.comm.base import Communicator
from gpucg.kernels.protocol import Kernels


def read(kernels: Kernels, array: Array) -> HostArray:
    return np.array(kernels.backend.to_numpy(array), np.float64)


def exponent_of(magnitude: HostArray) -> HostArray:
    """The power of two just above each magnitude; 0 for zero, infinity and NaN."""
    return np.asarray(np.frexp(np.where(np.isfinite(magnitude), magnitude, 0.0))[1], dtype=np.int64)


def if_extreme(exponent: HostArray, dtype: DType) -> HostArray:
    """Keep the exponents so far from 0 that products of a few such numbers could leave `dtype`'s range."""
    return np.where(np.abs(exponent) > _largest_plain_exponent(dtype), exponent, 0)


def all_between(low: float, values: HostArray, high: float) -> bool:
    """NaN is not. NumPy takes microseconds even for one number, so Python compares that."""
    if len(values) == 1:
        return bool(low < values.item() < high)
    return bool(low < values.min(initial=math.inf) and values.max(initial=-math.inf) < high)


def extreme_exponent(magnitude: HostArray, dtype: DType) -> HostArray:
    """The exponent of each magnitude that is extreme for `dtype`, and 0 for the others."""
    bound = 2.0 ** (_largest_plain_exponent(dtype) - 1)
    if all_between(1 / bound, magnitude, bound):
        return np.zeros(len(magnitude), np.int64)
    return if_extreme(exponent_of(magnitude), dtype)


@functools.cache
def _largest_plain_exponent(dtype: DType) -> int:
    return int(np.finfo(dtype).maxexp // 8)


@functools.cache
def _least_safe_square(dtype: DType) -> float:
    """A smaller sum of squares may have lost terms to underflow."""
    return math.sqrt(np.finfo(dtype).tiny)


def power_of_two_factors(exponent: HostArray, dtype: DType) -> list[HostArray]:
    """Powers of two, each representable in `dtype`, whose product is 2**exponent."""
    factors = []
    while np.count_nonzero(exponent):
        most = np.finfo(dtype).maxexp // 2
        part = np.maximum(np.minimum(exponent, most), -most)
        factors.append(np.ldexp(1.0, part))
        exponent = exponent - part
    return factors


def ldexp(
    kernels: Kernels, block: Block, exponent: HostArray, out: Block | None = None, keep: Any = 1.0
) -> None:
    """Multiply each column by its 2**exponent, in place. Short of underflow, this is exact.

    With `out`, the last pass writes there instead, and zeroes the columns in which `keep` is false.
    """
    factors = power_of_two_factors(exponent, block.dtype)
    last = factors.pop() if out and factors else 1.0
    for factor in factors:
        kernels.axpby(block, factor, block)
    if out:
        kernels.axpby(out, last * keep, block)


def max_abs(kernels: Kernels, comm: Communicator, block: Block) -> HostArray:
    peak = read(kernels, kernels.max_abs(block))
    return comm.allreduce_max(np.where(np.isnan(peak), np.inf, peak))


def norms(kernels: Kernels, comm: Communicator, block: Block) -> HostArray:
    """The 2-norm of each column, on the host; infinite if the column is not finite."""
    squares = read(kernels, comm.allreduce(kernels.dots(block, block)))
    return norms_from(kernels, comm, squares, block.dtype, lambda: block)


def norms_from(
    kernels: Kernels, comm: Communicator, squares: HostArray, dtype: DType, make_block: Callable[[], Block]
) -> HostArray:
    """The same, given their squares. The block is needed only if those may have left the range of `dtype`."""
    least = _least_safe_square(dtype)
    if all_between(least, squares, math.inf):
        return np.sqrt(squares)
    block = make_block()
    doubtful = ~((squares > least) & np.isfinite(squares))
    peak = max_abs(kernels, comm, block)
    if not np.count_nonzero(doubtful & (peak != 0)):
        return np.sqrt(squares)
    exponent = np.where(doubtful, exponent_of(peak), 0)
    if exponent.any():
        scaled = kernels.load(block.array, block.dtype)
        ldexp(kernels, scaled, -exponent)
        squares = read(kernels, comm.allreduce(kernels.dots(scaled, scaled)))
    return np.where(np.isfinite(peak), np.ldexp(np.sqrt(squares), exponent), np.inf)


def sums_of_logs(kernels: Kernels, array: Array) -> HostArray:
    """For each column of positive numbers, in the widest precision."""
    backend = kernels.backend
    logs = kernels.xp.log(backend.cast(backend.asarray(array), backend.sum_dtype))
    blocks = (kernels.view(each, backend.sum_dtype) for each in (logs, kernels.xp.ones_like(logs)))
    return read(kernels, kernels.dots(*blocks))


def join(backend: Backend, pieces: list[Array]) -> Array:
    return pieces[0] if len(pieces) == 1 else backend.xp.concat(pieces, axis=1)


def random_block(kernels: Kernels, rows: int, columns: int, dtype: DType) -> Block:
    """Entries with mean 0 and variance 1, the same on every call and every device."""
    return kernels.view(kernels.noise(rows * columns).reshape(rows, columns), dtype)
