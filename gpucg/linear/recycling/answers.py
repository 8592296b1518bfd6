"""Starting from the best combination of earlier answers (Fischer, 1998).

An answer is stored as its part that the earlier ones did not predict. Such parts are nearly conjugate,
whereas the answers themselves are often parallel to more digits than a Gram matrix can resolve.
"""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from gpucg.backends.storage import Array, Block, DType, HostArray, double_dtype, epsilon
from gpucg.comm.base import Communicator
from gpucg.kernels.protocol import Kernels
from gpucg.linear.recycling.span import UNKNOWN, Span, orthonormalising
from gpucg.operators.base import Operator

_UNEXPLAINED = 0.7  # A load is related to the earlier ones if they explain all but this share of its norm.


@dataclass(frozen=True)
class Answers:
    """`coordinates` and `sketches` have a column for each answer, with the newest last."""

    span: Span = field(default_factory=Span)
    gram: HostArray = field(default_factory=UNKNOWN.copy)  # Wᴴ A W, as far as it has been needed.
    coordinates: HostArray = field(default_factory=UNKNOWN.copy)  # In the span.
    sketches: HostArray = field(default_factory=UNKNOWN.copy)  # Of the loads.

    def explain(self, sketches: HostArray, dtype: DType) -> HostArray:
        """Which loads are near a combination of the earlier ones. The others would gain nothing."""
        if not self.span:
            return np.zeros(sketches.shape[1], bool)
        weights = np.linalg.lstsq(self.sketches, sketches, rcond=epsilon(dtype) ** 0.75)[0]
        return np.asarray(np.linalg.norm(sketches - self.sketches @ weights, axis=0) < _UNEXPLAINED)

    def measured(self, kernels: Kernels, A: Operator, dtype: DType) -> "Answers":
        """The same answers, with their whole Gram matrix."""
        [gram] = self.span.projected(kernels, [[A]], [self.gram], dtype)
        return replace(self, gram=gram)

    def best_coordinates(self, kernels: Kernels, comm: Communicator, r: Block) -> HostArray:
        """Those of the vector in the span that is nearest to A⁻¹ r in the A-norm. It must be `measured`."""
        basis = orthonormalising(self.gram, r.dtype)
        return np.asarray(basis @ (basis.conj().T @ self.span.inner_products(kernels, comm, r)))

    def joined_by(self, unpredicted: Span, predicted: HostArray, sketches: HostArray) -> "Answers":
        """Each new answer is its column of `unpredicted`, plus the span times its column of `predicted`."""
        count = len(unpredicted)
        below = np.zeros((count, self.coordinates.shape[1]))
        coordinates = np.block([[self.coordinates, predicted], [below, np.eye(count)]])
        sketches = np.hstack([self.sketches.reshape(len(sketches), -1), sketches])
        return Answers(self.span + unpredicted, self.gram, coordinates, sketches)

    def with_room(self, kernels: Kernels, A: Operator, most: int, dtype: DType) -> "Answers":
        """The newest answers, in at most so many vectors."""
        if len(self.span) <= most:
            return self
        trimmed = self._newest(most)
        if len(trimmed.span) <= most:
            return trimmed
        # Making a new basis reads the old one many times, so it frees enough room for many solves.
        return self._newest((most + 1) // 2)._in_own_basis(kernels, A, dtype)

    def _newest(self, count: int) -> "Answers":
        """So many answers, without the pieces that none of them needs."""
        coordinates = self.coordinates[:, self.coordinates.shape[1] - min(count, self.coordinates.shape[1]) :]
        widths = [piece.shape[0] for piece in self.span.pieces]
        is_needed = [part.any() for part in np.split(coordinates, np.cumsum(widths)[:-1])]
        span = Span(tuple(itertools.compress(self.span.pieces, is_needed)))
        kept = np.flatnonzero(np.repeat(is_needed, widths))
        known = kept[kept < len(self.gram)]
        sketches = self.sketches[:, self.sketches.shape[1] - coordinates.shape[1] :]
        return Answers(span, self.gram[np.ix_(known, known)], coordinates[kept], sketches)

    def _in_own_basis(self, kernels: Kernels, A: Operator, dtype: DType) -> "Answers":
        """The same answers, in a basis with no more vectors than there are answers."""
        gram = self.measured(kernels, A, dtype).gram
        basis = orthonormalising(gram, dtype)
        if not basis.size:
            return Answers()
        rotation, coordinates = np.linalg.qr(basis.conj().T @ gram @ self.coordinates)
        change = basis @ rotation
        span = self.span.rotated(kernels, change, dtype)
        return Answers(span, change.conj().T @ gram @ change, coordinates, self.sketches)


def sketch(kernels: Kernels, comm: Communicator, r: Block, noise: Array, length: int) -> HostArray:
    """A short unit vector for each column, such that the angles between columns are roughly kept.

    The entries are weighted by noise, and added up by their row's remainder. A column that is not finite
    gets zeros.
    """
    xp = kernels.xp
    weighted = kernels.empty_like(r)
    kernels.scale_rows(weighted, noise, r)
    whole = r.rows // length * length
    sums = xp.sum(xp.reshape(weighted.array[:whole, :], (whole // length, length, r.columns)), axis=0)
    if whole < r.rows:
        padding = kernels.zeros(whole + length - r.rows, r.columns, r.dtype)
        sums = sums + xp.concat([weighted.array[whole:, :], padding.array])
    sums = np.array(kernels.backend.to_numpy(comm.allreduce(sums)), double_dtype(r.dtype))
    norms = np.linalg.norm(sums, axis=0)
    is_usable = np.isfinite(norms) & (norms > 0)
    return np.asarray(np.divide(sums, norms, out=np.zeros_like(sums), where=is_usable))
