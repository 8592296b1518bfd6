"""Conjugate directions: making vectors A-orthogonal, and minimising over their span."""

from typing import Any

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of, backend_of_operator
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array, Block, HostArray, epsilon
from gpucg.comm.base import COMM_SELF
from gpucg.kernels import columns
from gpucg.kernels.select import kernels_for
from gpucg.linear.options import default_rtol
from gpucg.linear.refine.equations import Equations
from gpucg.linear.refine.solution import Solution
from gpucg.linear.report.message import Figures, describe
from gpucg.linear.result import SolveResult
from gpucg.linear.system.layout import Layout
from gpucg.operators.placement import Placement, as_dense, as_operator, declared_dtype, is_action
from gpucg.status import Status


class _Subspace:
    """A and the columns of a matrix, on one device and in one precision."""

    def __init__(self, A: Any, name: str, vectors: Any, **others: Any) -> None:
        given = {key: value for key, value in {**others, name: vectors}.items() if value is not None}
        homes = [home for home in map(backend_of, given.values()) if home]
        origin = backend_of_operator(A, next(iter(homes), None)) or next(iter(homes), HOST)
        placement = Placement.choose(origin, None, "auto")
        self.home = next(iter(homes), origin)
        for key, value in given.items():
            placement.admit(key, backend_of(value))
        self.arrays = {key: as_dense(key, value) for key, value in given.items()}
        self.name = name
        vectors = self.arrays[name]
        self.backend = placement.backend
        if vectors.ndim != 2:
            raise ValueError(
                f"{name} has shape {tuple(vectors.shape)}; pass vectors as the columns of (n, m)."
            )
        dtype = np.result_type(*(dtype_of(value, key) for key, value in self.arrays.items()))
        like = vectors.shape[0], declared_dtype("A", A, dtype) if is_action(A) else dtype
        self.kernels = kernels_for(self.backend, "portable")
        with self.backend.activate():
            self.A = as_operator("A", A, placement, self.kernels, COMM_SELF, like, check=True, mixed=False)
        if self.A.batch_shape or self.A.rows != vectors.shape[0]:
            raise ValueError(f"{name} has {vectors.shape[0]} rows; A must be one matrix of that size.")
        self.dtype = np.promote_types(dtype, self.A.dtype)

    def load(self, array: Array) -> Block:
        return self.kernels.load(self.backend.asarray(array), self.dtype)

    def times_A(self, array: Array) -> Array:
        block = Block(array, self.dtype)
        out = self.kernels.zeros_like(block)
        self.A.multiply(self.kernels, block, out)
        return out.array

    def conjugated(self) -> tuple[Array, Array, HostArray]:
        """Conjugate columns P, the duals W with Wᴴ P = I, and the powers of two that P was scaled down by."""
        xp = self.backend.xp
        kernels = self.kernels
        U = self.load(self.arrays[self.name])
        peak = columns.max_abs(kernels, COMM_SELF, U)
        if not np.isfinite(peak).all():
            raise ValueError(f"Column {np.argmin(np.isfinite(peak))} of {self.name} is not finite.")
        exponent = columns.exponent_of(peak)
        columns.ldexp(kernels, U, -exponent)
        P = W = U.array[:, :0]
        for index in range(U.columns):
            p = u = U.array[:, index : index + 1]
            for _ in range(2):  # The second pass removes what cancellation left behind in the first.
                p = p - P @ (xp.conj(W).mT @ p)
            q = self.times_A(p)
            curvature, left, whole = (
                float(xp.real(xp.sum(xp.conj(a) * b))) for a, b in ((p, q), (p, p), (u, u))
            )
            if index >= U.rows or left <= (100 * epsilon(self.dtype)) ** 2 * (index + 1) * whole:
                raise ValueError(
                    f"Column {index} of {self.name} is zero or linearly dependent on those before it; "
                    "remove it."
                )
            if not curvature > 0:
                raise ValueError(
                    f"A is not positive definite: column {index} of {self.name} gives d'Ad = {curvature:.3g}."
                )
            P = xp.concat([P, p], axis=1)
            W = xp.concat([W, q / curvature], axis=1)
        return P, W, exponent


def conjugate_basis(A: Any, U: Any) -> Array:
    """Make the columns of U conjugate by Gram–Schmidt in the A inner product, with reorthogonalisation.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or function
        Hermitian positive definite, as in `solve`.
    U : array (n, m)
        Linearly independent columns.

    Returns
    -------
    array (n, m)
        D with Dᴴ A D diagonal. Column i is column i of U less a combination of those before it.

    Raises
    ------
    ValueError
        If a column depends on those before it; the message names it.

    Examples
    --------
    >>> import gpucg
    >>> gpucg.conjugate_basis([[4, 2], [2, 2]], [[1, 0], [0, 1]])
    array([[ 1. , -0.5],
           [ 0. ,  1. ]])
    """
    subspace = _Subspace(A, "U", U)
    with subspace.backend.activate():
        P, _, exponent = subspace.conjugated()
        basis = Block(P, subspace.dtype)
        columns.ldexp(subspace.kernels, basis, exponent)
    return subspace.home.asarray(basis.array)


def conjugate_directions(A: Any, b: Any, D: Any, *, x0: Any = None) -> SolveResult:
    """Minimise ½ xᴴA x − Re(bᴴx) over x0 + span(D), by one exact step along each conjugated column of D.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or function
        Hermitian positive definite, as in `solve`.
    b : array (n,) or (n, k)
        The right-hand sides.
    D : array (n, m)
        Linearly independent columns, conjugate or not, and as few as you like.
    x0 : array, optional
        Where the steps start; zero by default.

    Returns
    -------
    SolveResult
        The residual is orthogonal to D. The status is ``CONVERGED`` only if x solves A x = b to the default
        tolerance of `solve`, and otherwise ``MAX_ITERATIONS``, with no warning.

    Examples
    --------
    >>> import gpucg
    >>> gpucg.conjugate_directions([[4, 2], [2, 2]], [-1, 1], [[1, -3 / 8], [0, 3 / 4]]).x
    array([-1. ,  1.5])
    """
    subspace = _Subspace(A, "D", D, b=as_dense("b", b) if b is None else b, x0=x0)
    backend = subspace.backend
    kernels = subspace.kernels
    xp = subspace.backend.xp
    operator = subspace.A
    layout = Layout(operator.rows, (), tuple(subspace.arrays["b"].shape), subspace.home)
    with backend.activate():
        rhs = subspace.load(layout.fold("b", subspace.arrays["b"]))
        x = kernels.zeros_like(rhs) if x0 is None else subspace.load(layout.fold("x0", subspace.arrays["x0"]))
        columns.ldexp(kernels, rhs, -operator.exponent)
        equations = Equations(
            kernels, operator, rhs, columns.norms(kernels, COMM_SELF, rhs), default_rtol(rhs.dtype)
        )
        P = subspace.conjugated()[0]
        r = kernels.zeros_like(rhs)
        curvatures = xp.real(xp.sum(xp.conj(P) * subspace.times_A(P), axis=0))[:, None] if P.shape[1] else 1.0
        for _ in range(2):  # Conjugacy makes the steps independent. The second pass corrects rounding.
            operator.residual(kernels, x, rhs, r, precise=True)
            x.array = x.array + P @ (xp.conj(P).mT @ r.array / curvatures)
        solution = Solution(equations, x)
    count = P.shape[1]
    solution.end(True, Status.MAX_ITERATIONS if count < operator.rows else Status.STAGNATED)
    status = layout.per_system(solution.status)
    iterations = layout.per_system(np.full(rhs.columns, count))
    norm = layout.per_system(np.ldexp(solution.norm, operator.exponent))
    tolerance = layout.per_system(np.ldexp(equations.tolerance, operator.exponent))
    rtol = default_rtol(rhs.dtype)
    message = describe(Figures(status, iterations, norm, tolerance, tolerance / rtol), rhs.dtype, rtol)
    if status.max(initial=0) == Status.MAX_ITERATIONS:
        message = (
            f"x is the minimiser over {count} of {operator.rows} directions; "
            f"the residual norm is at most {norm.max():.2e}."
        )
    answer = layout.unfold(layout.home.asarray(solution.x.array))
    return SolveResult(answer, not status.any(), status, iterations, norm, message, kernels.label)
