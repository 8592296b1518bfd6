"""Randomised low-rank preconditioning for matrices with a few large eigenvalues, such as K + σ² I."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg.arguments import check_count
from gpucg.backends.storage import Array, Block, HostArray, epsilon, real_dtype
from gpucg.comm.base import Communicator
from gpucg.forking import cached_property
from gpucg.kernels.columns import max_abs, random_block, read
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Casts, Operator
from gpucg.operators.inverse import ApproximateInverse, RootedInverse
from gpucg.preconditioners.base import Preconditioner, SetupContext, SetupError


class _Flattening(RootedInverse):
    """I − U Uᴴ, where U's columns are orthogonal and shorter than 1."""

    def __init__(self, A: Operator, vectors: Array) -> None:
        super().__init__(A.backend, A.rows, A.dtype)
        self.comm = A.comm
        self.negated = Casts(A.backend, -vectors)
        self.adjoint = Casts(A.backend, _adjoint(A.backend.xp, vectors))

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        coordinates = kernels.scratch(self, self.adjoint.array.shape[0], v.columns, v.dtype)
        kernels.multiply_dense(self.adjoint(v.dtype), v, coordinates)
        if self.comm.distributed:
            kernels.assign(coordinates, self.comm.allreduce(coordinates.array))
        kernels.multiply_dense(self.negated(v.dtype), coordinates, out, v)

    def divide_by_root(self, kernels: Kernels, z: Block) -> Block:
        """I + U g(Uᴴ U) Uᴴ, where g(s) = ((1 − s)^(−1/2) − 1) / s."""
        values, rotation = self._spectrum
        roots = np.sqrt(values)
        core = (rotation / (roots * (1 + roots))) @ rotation.conj().T
        coordinates = self.backend.cast(core, z.dtype) @ self.comm.allreduce(self.adjoint(z.dtype) @ z.array)
        return kernels.load(z.array - self.negated(z.dtype) @ coordinates, z.dtype)

    def logdet(self, kernels: Kernels, comm: Communicator) -> tuple[HostArray, float]:
        values, _ = self._spectrum
        return np.log(values).sum(keepdims=True), float((1 / values).sum())

    @cached_property
    def _spectrum(self) -> tuple[HostArray, HostArray]:
        """That of I − Uᴴ U. Rounding has left U's columns not quite orthogonal, so they are measured anew."""
        backend = self.backend
        wide = backend.cast(self.negated.array, np.promote_types(self.dtype, backend.sum_dtype))
        gram = backend.to_numpy(self.comm.allreduce(_adjoint(backend.xp, wide) @ wide))
        squares, rotation = self.comm.allgather(None if self.comm.rank else np.linalg.eigh(gram))[0]
        return np.maximum(1 - squares, epsilon(self.dtype)), rotation


@dataclass(frozen=True)
class Nystrom(Preconditioner):
    """Flatten the largest eigenvalues of A, found from two products with a random block.

    It follows Frangella, Tropp and Udell (2023), but does not need to know the σ² of a kernel system
    K + σ² I. It needs only products with A.

    Parameters
    ----------
    rank : int, optional
        How many eigenvalues to flatten; by default 4 √n. Aim above the number that exceed σ².

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> t = np.linspace(0, 1, 300)
    >>> A = np.exp(-50 * (t[:, None] - t) ** 2) + 0.01 * np.eye(300)
    >>> bool(gpucg.solve(A, np.sin(9 * t), M=gpucg.preconditioners.Nystrom(rank=40)).iterations < 10)
    True
    """

    name = "nystrom"
    needs_entries = False
    follows_scale = False
    rank: int | None = None

    def __post_init__(self) -> None:
        if self.rank is not None:
            object.__setattr__(self, "rank", check_count("rank", self.rank, 1))

    def build(self, A: Operator, context: SetupContext) -> ApproximateInverse:
        self._refuse_stack(A)
        kernels = context.kernels
        xp = A.backend.xp
        size = int(A.comm.sum(A.rows))
        basis = _noise(A, kernels, min(size, self.rank or default_rank(size)))
        image = kernels.zeros_like(basis)
        A.multiply(kernels, basis, image)
        if not np.isfinite(max_abs(kernels, A.comm, image)).all():
            raise SetupError("A gave a non-finite product")
        # This power step frees the sketch of the flat tail σ² I.
        kernels.assign(basis, _orthonormal(A, image.array))
        A.multiply(kernels, basis, image)
        core, rotation = _eigh_of_products(A, basis.array, image.array)
        if not float(core[-1]) > 0:
            raise SetupError("A does not seem to be positive definite")
        # Flattening by more than this would let rounding errors make the result indefinite.
        floor = float(core[-1]) * epsilon(A.dtype) ** 0.75
        factor = image.array @ (rotation / xp.sqrt(xp.clip(xp.abs(core), floor, None)))
        squares, rotation = _eigh_of_products(A, factor, factor)  # A ≈ factor factorᴴ.
        values = xp.clip(squares, max(floor, float(squares[-1]) * epsilon(A.dtype) ** 0.75), None)
        return _Flattening(A, factor @ (rotation * (xp.sqrt(1 - values[0] / values) / xp.sqrt(values))))


def default_rank(rows: int) -> int:
    return int(4 * np.sqrt(rows))


def effective_rank(A: Operator, context: SetupContext, probes: int = 1) -> float:
    """(Σλ)² / Σλ² counts the eigenvalues that matter, and ‖A noise‖² estimates Σλ²."""
    kernels = context.kernels.with_own_scratch()
    noise = _noise(A, kernels, probes)
    image = kernels.zeros_like(noise)
    A.multiply(kernels, noise, image)

    def product(left: Block) -> float:
        return A.comm.sum(float(read(kernels, kernels.dots(left, image)).mean()))

    trace = product(noise) if A.diagonal is None else A.comm.sum(A.backend.total(A.diagonal))
    return float(np.square(trace) / product(image))


def _noise(A: Operator, kernels: Kernels, columns: int) -> Block:
    """Every rank draws the same numbers, so all but the first flip the signs of some rows."""
    noise = random_block(kernels, A.rows, columns, A.dtype)
    if A.comm.rank:
        signs = np.random.default_rng(A.comm.rank).choice([-1.0, 1.0], (A.rows, 1))
        kernels.scale_rows(noise, A.backend.cast(signs, real_dtype(A.dtype)), noise)
    return noise


def _eigh_of_products(A: Operator, left: Array, right: Array) -> tuple[Array, Array]:
    """That of leftᴴ right."""
    xp = A.backend.xp
    values, vectors = xp.linalg.eigh(A.comm.allreduce(_adjoint(xp, left) @ right))
    return _of_first_rank(A, values), _of_first_rank(A, vectors)


def _of_first_rank(A: Operator, small: Array) -> Array:
    """Ranks on different devices could choose different signs or bases."""
    if not A.comm.distributed:
        return small
    return A.backend.asarray(A.comm.allgather(None if A.comm.rank else A.backend.to_numpy(small))[0])


def _orthonormal(A: Operator, block: Array) -> Array:
    """Through the Gram matrix, which is several times as fast as QR, unless that is too near singular."""
    backend = A.backend
    squares, rotation = _eigh_of_products(A, block, block)
    if float(squares[0]) > 100 * epsilon(A.dtype) * float(squares[-1]):
        return block @ (rotation / backend.xp.sqrt(squares))
    Q, R = backend.xp.linalg.qr(block)
    if not A.comm.distributed:
        return Q
    # The triangles of all the ranks, one above the other, have the same R as the whole block.
    triangles = A.comm.allgather(backend.to_numpy(R))
    second_Q = _of_first_rank(A, backend.asarray(np.linalg.qr(np.concatenate(triangles))[0]))
    start = sum(map(len, triangles[: A.comm.rank]))
    return Q @ second_Q[start : start + R.shape[0], :]


def _adjoint(xp: Any, array: Array) -> Array:
    return (xp.conj(array) if xp.isdtype(array.dtype, "complex floating") else array).mT
