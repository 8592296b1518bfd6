"""A solve under JAX's transformations: a callback to the host, inside `custom_linear_solve`."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from gpucg.autodiff.base import Call, Solve, as_block, from_block, is_function
from gpucg.backends.stack import SparseStack
from gpucg.operators.placement import as_array

_MESSAGE = "This solve is traced by JAX. If it fails when it runs, on_failure applies then."


def _is_traced(*arrays: Any) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def applies(A: Any, b: Any, x0: Any) -> bool:
    return _is_traced(A, b, x0) or isinstance(A, sparse.JAXSparse) or is_function(A)


@dataclasses.dataclass
class _Form:
    """A as a function of some arrays."""

    arrays: list[Any]
    product: Callable[[Any], Any]  # It acts on JAX arrays of shape (..., n, k).
    rebuilt: Callable[..., Any]  # It makes the A that a solve takes from the arrays' values.


def _scattered(places: Any, values: Any) -> Callable[[Any], Any]:
    """Entries outside the matrix are JAX's padding."""
    rows, columns = places
    return lambda x: (
        jnp.zeros_like(x)
        .at[..., rows, :]
        .add(values[..., None] * x.at[..., columns, :].get(mode="fill", fill_value=0), mode="drop")
    )


def _form(A: Any, b: Any) -> _Form:
    if isinstance(A, sparse.JAXSparse):
        A = A.to_bcoo() if isinstance(A, sparse.BCSR) else A
        if not isinstance(A, sparse.BCOO) or A.n_batch or A.n_dense or A.ndim != 2:
            raise TypeError(f"A is {A!r:.60}; pass a plain BCOO or BCSR matrix, or a SparseStack.")
        shape = A.shape

        def matrix(places: Any, values: Any) -> Any:
            places = np.asarray(places)
            inside = (places < shape).all(axis=1)
            return scipy.sparse.csr_array((np.asarray(values)[inside], tuple(places[inside].T)), shape)

        return _Form([A.indices, A.data], _scattered(A.indices.T, A.data), matrix)
    if is_function(A):
        column = jax.ShapeDtypeStruct((b.shape[-2], 1), b.dtype)
        traced = jax.make_jaxpr(A)(column)

        def function(*constants: Any) -> Any:
            one = jax.vmap(lambda v: jax.core.eval_jaxpr(traced.jaxpr, constants, v[:, None])[0][:, 0], 1, 1)
            return lambda V: np.asarray(one(np.asarray(V, b.dtype)))

        return _Form(list(traced.consts), lambda x: from_block(A(as_block(x)), x), function)
    if isinstance(A, SparseStack):
        pattern = A.pattern
        product = _scattered(pattern.tocoo().coords, jnp.asarray(A.values))
        return _Form([A.values], product, lambda values: SparseStack(pattern, values))
    if scipy.sparse.issparse(A):
        entries = A.tocoo()
        return _Form([], _scattered(entries.coords, entries.data), lambda: A)
    if hasattr(A, "matvec"):
        raise TypeError("A is a LinearOperator, which JAX cannot trace; pass a matrix, or a function in JAX.")
    dense = jnp.asarray(A if _is_traced(A) else as_array("A", A))
    return _Form([dense], lambda x: jnp.matmul(dense, x, precision="highest"), lambda values: values)


class _Host:
    """Runs the solves. It keeps the last set-up, which serves for as long as its arrays stay the same."""

    def __init__(self, call: Call, A: _Form, M: _Form) -> None:
        # The forms themselves hold tracers, which must not outlive the trace.
        self.set_up = call.set_up
        self.rebuilders = (A.rebuilt, M.rebuilt)
        self._last: tuple[Any, Solve] | None = None

    def __call__(self, is_derivative: Any, b: Any, x0: Any, arrays: Any) -> tuple[Any, ...]:
        last = self._last
        if not (last and jax.tree.all(jax.tree.map(np.array_equal, last[0], arrays))):
            kept = jax.tree.map(np.array, arrays)
            A, M = (rebuilt(*own) for rebuilt, own in zip(self.rebuilders, kept, strict=True))
            last = self._last = kept, self.set_up(A, M)
        x0 = None if x0 is None or is_derivative else np.asarray(x0, b.dtype)
        b = np.asarray(b)
        result = last[1](b, x0, bool(is_derivative))
        counts = result.status.astype(np.int32), result.iterations.astype(np.int32)
        return result.x.astype(b.dtype, copy=False), *counts, result.residual_norm.astype(b.real.dtype)


def _preconditioner(M: Any, b: Any) -> _Form:
    """It may be built from traced arrays. A function that JAX cannot trace closes over none."""
    with contextlib.suppress(jax.errors.JAXTypeError):
        if is_function(M) or _is_traced(M) or isinstance(M, sparse.JAXSparse):
            return _form(M, b)
    return _Form([], lambda x: x, lambda: M)


def _like_x(A: Any, b: Any, dtype: Any) -> Any:
    """b as (..., n, k), with the shape and the dtype of x."""
    shape = getattr(A, "shape", ())
    if len(shape) > 1:
        if shape[-2:] != (b.shape[-2],) * 2:
            raise ValueError(f"b has {b.shape[-2]} rows, but A has shape {shape}.")
        b = jnp.broadcast_to(b, (*np.broadcast_shapes(shape[:-2], b.shape[:-2]), *b.shape[-2:]))
    if np.dtype(dtype).kind in "fc" and jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise TypeError(f'A is {dtype}; call jax.config.update("jax_enable_x64", True), or make it single.')
    return b.astype(jnp.result_type(b.dtype, dtype))


def solve(call: Call) -> Any:
    A = call.A
    b = jnp.asarray(call.b)
    x0 = call.x0
    if not b.ndim:
        raise ValueError("b is a scalar; pass a vector (n,) or a block (n, k).")
    block = (b[:, None] if b.ndim == 1 else b).astype(jnp.result_type(b.dtype, 1.0))
    if is_function(A):
        sample = A(as_block(block))
        if not _is_traced(b, x0, sample):
            return call.set_up(A, call.M)(call.b, x0, False)
        block = _like_x(A, block, getattr(sample, "dtype", block.dtype))
        form = _form(A, block)  # It is traced in the dtype of x.
    else:
        form = _form(A, block)
        if not _is_traced(b, x0, A, *form.arrays):
            return call.set_up(form.rebuilt(*form.arrays), call.M)(call.b, x0, False)
        block = _like_x(A, block, getattr(A, "dtype", block.dtype))
    M = _preconditioner(call.M, block)
    x0 = None if x0 is None else jnp.asarray(x0)
    x0 = x0[..., None] if x0 is not None and (b.ndim == 1 or x0.ndim == 1) else x0
    host = _Host(call, form, M)
    own, *constants = jax.lax.stop_gradient((block, x0, (form.arrays, M.arrays)))

    def run(is_derivative: Any, rhs: Any) -> tuple[Any, Any]:
        systems = (*rhs.shape[:-2], rhs.shape[-1])
        kinds = [jax.ShapeDtypeStruct(systems, dtype) for dtype in (np.int32, np.int32, rhs.real.dtype)]
        shapes = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype), *kinds
        x, *figures = jax.pure_callback(
            host, shapes, is_derivative, rhs, *constants, vmap_method="sequential"
        )
        return x, figures

    def transposed(_: Any, rhs: Any) -> tuple[Any, Any]:
        x, figures = run(True, rhs.conj())
        return x.conj(), figures

    # JAX calls one function for b and for its tangents.
    x, figures = jax.lax.custom_linear_solve(
        form.product, block, lambda _, rhs: run((rhs != own).any(), rhs), transposed, has_aux=True
    )
    x, status, iterations, norm = (part[..., 0] if b.ndim == 1 else part for part in (x, *figures))
    return call.result(x, (status == 0).all(), status, iterations, norm, _MESSAGE, "traced", "traced")
