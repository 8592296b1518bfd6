"""An expression in PyTorch or JAX that has the derivatives of a least-squares solution, to any order."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.autodiff.base import TracedMatrix
from gpucg.linear.solver import solve


def surrogate(A: TracedMatrix, b: Any, x: Any, damp: float, **options: Any) -> Any:
    """b is (..., m, k), and x is the solution as a constant. The `options` are those of the solves."""
    rows, unknowns = A.shape[-2:]
    if rows < unknowns and not damp:  # The solution of least norm is Aᴴ y, where A Aᴴ y = b.
        return A.adjoint().product(_solve_normal(A.adjoint(), b, 0.0, options))
    # For any x, the solution is x + N⁻¹ g. Here g is zero but for its derivatives, so no step is taken.
    descent = A.adjoint().product(b - A.product(x)) - damp**2 * x
    return _solve_normal(A, descent - A.constant(descent), damp, options)


def _solve_normal(A: TracedMatrix, rhs: Any, damp: float, options: dict[str, Any]) -> Any:
    solving: Callable[..., Any] = functools.partial(solve, check=False, **options)
    if A.places is None:
        gram = A.adjoint().values @ A.values
        return solving(gram + damp**2 * A.identity_like(gram), rhs).x

    # A function takes one system, so a stack becomes block diagonal.
    squares = A.constant(A.column_squares()) + damp**2
    rhs = A.broadcast_to(rhs, np.broadcast_shapes(rhs.shape, squares.shape))
    shape = tuple(rhs.shape[:-1])
    diagonal = A.broadcast_to(squares, (*shape, 1)).reshape(-1, 1)
    diagonal = diagonal + (diagonal == 0)

    def product(V: Any) -> Any:
        block = V.reshape(*shape, V.shape[-1])
        return (A.adjoint().product(A.product(block)) + damp**2 * block).reshape(V.shape)

    flat = rhs.reshape(-1, rhs.shape[-1])
    return solving(product, flat, M=lambda V: V / diagonal).x.reshape(rhs.shape)
