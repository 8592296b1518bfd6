"""A change of variables by powers of two, which brings b and x into a safe range and changes no digit."""

import math

import numpy as np

from gpucg.backends.storage import Block, DType, HostArray
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.linear.system.variables import ChangeOfVariables
from gpucg.operators.base import Operator


class PowerOfTwoScaling(ChangeOfVariables):
    """The user's b is the scaled one times 2**b_exponent, and likewise for x."""

    def __init__(self, kernels: Kernels, A: Operator, b: Block, b_norm: HostArray) -> None:
        self.kernels = kernels
        size = b_norm
        if not columns.all_between(-math.inf, size, math.inf):  # The norm may have overflowed.
            size = columns.max_abs(kernels, A.comm, b)
        self.b_exponent = columns.extreme_exponent(size, b.dtype)
        if np.count_nonzero(self.b_exponent):
            self.b_exponent -= np.clip(self.b_exponent, 0, _room_for_small_rows(A, b.dtype))
        self.scales_b = bool(np.count_nonzero(self.b_exponent))
        self.x_exponent = self.b_exponent - A.exponent

    def raise_b(self, exponent: HostArray) -> None:
        """After `b_in`, b has been multiplied by a matrix that is scaled by this power of two."""
        self.b_exponent = self.b_exponent + exponent
        self.x_exponent = self.x_exponent + exponent
        self.scales_b = bool(np.count_nonzero(self.b_exponent))

    def b_in(self, kernels: Kernels, b: Block) -> Block:
        if not self.scales_b:
            return b
        scaled = kernels.load(b.array, b.dtype)
        columns.ldexp(kernels, scaled, -self.b_exponent)
        return scaled

    def x_in(self, kernels: Kernels, x0: Block | None, b: Block) -> Block | None:
        if x0:
            columns.ldexp(kernels, x0, -self.x_exponent)
        return x0

    def x_out(self, kernels: Kernels, x: Block) -> Block:
        columns.ldexp(kernels, x, self.x_exponent)
        return x

    def round_to_users_range(self, x: Block) -> None:
        """An x that overflows or underflows on its way out must be judged as the user will get it."""
        if np.count_nonzero(self.x_exponent):
            columns.ldexp(self.kernels, x, self.x_exponent)
            columns.ldexp(self.kernels, x, -self.x_exponent)


def _room_for_small_rows(A: Operator, dtype: DType) -> int:
    """The power of two that a large b is left above 1, since small rows may have as small a part of it."""
    limits = np.finfo(dtype)
    spread = math.log2(A.scale_range)
    centred = min(limits.maxexp // 3, spread / 2)
    clear_of_underflow = spread + limits.minexp + limits.nmant
    return int(min(max(centred, clear_of_underflow), limits.maxexp))
