"""A basis that is stored as a few pieces, so that a vector joins it without the others being copied."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpucg.backends.base import MutableBackend
from gpucg.backends.storage import Array, Block, DType, HostArray, double_dtype, epsilon
from gpucg.comm.base import Communicator
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator

UNKNOWN = np.zeros((0, 0))  # A matrix of inner products of which no entry has been computed yet.
_STRETCHES = 16
_ROUNDINGS = 100


@dataclass(frozen=True)
class Span:
    """W, whose columns are the rows of the pieces in turn. Nothing ever writes to a piece."""

    pieces: tuple[Array, ...] = ()

    @classmethod
    def of(cls, kernels: Kernels, block: Block, dtype: DType) -> "Span":
        """A copy of the block's columns."""
        return cls((kernels.load(block.array.mT, dtype).array,))

    def __len__(self) -> int:
        return sum(piece.shape[0] for piece in self.pieces)

    def __add__(self, other: "Span") -> "Span":
        return Span(self.pieces + other.pieces)

    def inner_products(self, kernels: Kernels, comm: Communicator, v: Block) -> HostArray:
        """Wᴴ v"""
        products = kernels.xp.concat([kernels.inner_products(piece, v) for piece in self.pieces])
        return np.array(kernels.backend.to_numpy(comm.allreduce(products)), double_dtype(v.dtype))

    def combinations(self, kernels: Kernels, coefficients: HostArray, dtype: DType) -> Block:
        """W coefficients"""
        out = kernels.zeros(self.pieces[0].shape[1], coefficients.shape[1], dtype)
        wide = np.promote_types(dtype, kernels.backend.sum_dtype)
        start = 0
        for piece in self.pieces:
            stop = start + piece.shape[0]
            kernels.add_combinations(out, piece, kernels.backend.cast(coefficients[start:stop], wide))
            start = stop
        return out

    def rotated(self, kernels: Kernels, coefficients: HostArray, dtype: DType) -> "Span":
        """The columns of W coefficients, as one piece."""
        backend = kernels.backend
        rows = self.pieces[0].shape[1]
        weights = backend.cast(coefficients.T, dtype)

        def part(stretch: slice) -> Array:
            return weights @ kernels.xp.concat(
                [backend.cast(piece[:, stretch], dtype) for piece in self.pieces]
            )

        if not isinstance(backend, MutableBackend):
            return Span((part(slice(None)),))
        # Only a stretch of the pieces is joined at a time, to save memory.
        out = kernels.zeros(coefficients.shape[1], rows, dtype).array
        for first, stop in itertools.pairwise(np.linspace(0, rows, _STRETCHES + 1).astype(int).tolist()):
            out[:, first:stop] = part(slice(first, stop))
        return Span((out,))

    def projected(
        self, kernels: Kernels, steps: list[list[Operator]], known: list[HostArray], dtype: DType
    ) -> list[HostArray]:
        """Wᴴ B W, where B is the product of the operators up to the end of each step, and is Hermitian.

        The leading part of each matrix is `known` already.
        """
        matrices = [np.pad(part.astype(double_dtype(dtype)), (0, len(self) - len(part))) for part in known]
        vectors = [piece[row : row + 1, :] for piece in self.pieces for row in range(piece.shape[0])]
        for index in range(len(known[0]), len(self)):
            image = kernels.load(vectors[index].mT, dtype)
            for matrix, operators in zip(matrices, steps, strict=True):
                for operator in operators:
                    factor = image
                    image = kernels.empty_like(factor)
                    operator.multiply(kernels, factor, image)
                products = self._first(index + 1).inner_products(kernels, steps[0][0].comm, image)[:, 0]
                matrix[index, : index + 1] = products.conj()
                matrix[: index + 1, index] = products
        return matrices

    def mapped(self, kernels: Kernels, change: Callable[[Block], Block], dtype: DType) -> "Span":
        """`change` is given the columns of each piece."""
        blocks = (change(kernels.load(piece.mT, dtype)) for piece in self.pieces)
        return sum((Span.of(kernels, block, dtype) for block in blocks), Span())

    def _first(self, count: int) -> "Span":
        pieces = []
        for piece in self.pieces:
            if count > 0:
                pieces.append(piece[: min(count, piece.shape[0]), :])
            count -= piece.shape[0]
        return Span(tuple(pieces))


def orthonormalising(gram: HostArray, dtype: DType) -> HostArray:
    """T with Tᴴ gram T = I. It leaves out the directions that rounding in `dtype` cannot tell from zero."""
    squares = gram.diagonal().real
    if not (np.isfinite(gram).all() and (squares > 0).any()):
        return np.zeros((len(gram), 0))
    scale = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))[:, None]
    values, vectors = np.linalg.eigh(scale * gram * scale.T)
    is_kept = values > _ROUNDINGS * epsilon(dtype) * values[-1]
    return np.asarray(scale * vectors[:, is_kept] / np.sqrt(values[is_kept]))
