"""Trying a new factor on a few vectors, which shows faults that its pivots do not."""

import numpy as np

from gpucg.backends.storage import FLOAT32, Block, HostArray, epsilon, real_dtype
from gpucg.kernels import columns
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse

_FADED = float(np.finfo(FLOAT32).smallest_normal) ** 0.75


class Probes:
    """Each block has a column for each matrix of a stack. Sizes are those for A with a unit diagonal."""

    def __init__(self, A: Operator, kernels: Kernels) -> None:
        self.A = A
        self.kernels = kernels

    def residual_left(self, factor: ApproximateInverse) -> HostArray:
        """The relative residual after one application to a consistent right-hand side."""
        kernels = self.kernels
        x = self._scaled(columns.random_block(kernels, self.A.rows, self.A.matrix_count, self.A.dtype))
        b = kernels.zeros_like(x)
        self.A.multiply(kernels, x, b)
        factor.multiply(kernels, b, x)
        r = kernels.zeros_like(x)
        self.A.residual(kernels, x, b, r)
        r_norm, b_norm = (columns.norms(kernels, self.A.comm, self._scaled(block)) for block in (r, b))
        return np.asarray(r_norm / b_norm)

    def fades_out_of_single(self, factor: ApproximateInverse) -> bool:
        """Whether the response to a point load decays to where single precision is about to lose it."""
        kernels = self.kernels
        xp = kernels.xp
        zeros = kernels.zeros(self.A.rows, self.A.matrix_count, self.A.dtype)
        is_loaded = xp.arange(self.A.rows, device=kernels.backend.device)[:, None] == self.A.rows // 2
        load = kernels.view(xp.where(is_loaded, 1.0, zeros.array), self.A.dtype)
        factor.multiply(kernels, load, zeros)
        largest, _, least_nonzero = kernels.backend.size_range(xp.abs(zeros.array))
        return bool((least_nonzero < _FADED * largest).any())

    def least_eigenvalue(self, factor: ApproximateInverse) -> HostArray:
        """A bound from above by inverse iteration, which is close if the eigenvalue is tiny."""
        kernels = self.kernels
        x = columns.random_block(kernels, self.A.rows, self.A.matrix_count, self.A.dtype)
        for _ in range(2):
            b = x
            x = kernels.zeros_like(b)
            factor.multiply(kernels, self._scaled(b, inversely=True), x)
            x = self._scaled(x, inversely=True)
            value = columns.read(kernels, kernels.dots(x, b)) / columns.read(kernels, kernels.dots(x, x))
            if (value > epsilon(self.A.dtype) ** 0.5).all():  # A tiny one would have stood out already.
                break
        return np.asarray(value)

    def _scaled(self, block: Block, inversely: bool = False) -> Block:
        """The block divided by the roots of A's diagonal, or multiplied by them."""
        kernels = self.kernels
        roots = kernels.xp.sqrt(self.A.inverse_diagonal())
        weights = kernels.backend.cast(1 / roots if inversely else roots, real_dtype(block.dtype))
        out = kernels.zeros_like(block)
        kernels.scale_rows(out, weights, block)
        return out
