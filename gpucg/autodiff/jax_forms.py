"""The user's A as a function of arrays, which JAX can trace."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from gpucg.autodiff.base import as_block, from_block, is_function
from gpucg.backends.choice import backend_of, cuda_backend_of
from gpucg.backends.cupy import CudaBackend
from gpucg.backends.host import HOST
from gpucg.backends.jax import full_precision
from gpucg.backends.stack import SparseStack
from gpucg.operators.placement import as_array
from gpucg.operators.stored import require_square


def is_traced(*arrays: Any) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def is_under_jit() -> bool:
    return is_traced(jnp.arange(1))


def applies(A: Any, *others: Any) -> bool:
    return is_traced(A, *others) or isinstance(A, sparse.JAXSparse) or is_function(A) or is_under_jit()


@dataclasses.dataclass
class Form:
    """A as a function of some arrays."""

    arrays: list[Any]
    rebuilt: Callable[..., Any]  # It makes the A that a solve takes from the arrays' values.
    product: Callable[..., Any] = lambda x, *arrays: x  # It acts on JAX arrays x of shape (..., n, k).
    places: Callable[..., Any] = lambda *arrays: (
        None
    )  # If A is sparse, the rows and the columns of its values.


def added_by_row(terms: Any, rows: Any, count: int) -> Any:
    """Rows outside the matrix are JAX's padding."""
    zeros = jnp.zeros((*terms.shape[:-2], count, terms.shape[-1]), terms.dtype)
    return zeros.at[..., rows, :].add(terms, mode="drop")


def _scattered(x: Any, places: Any, values: Any) -> Any:
    rows, columns = places
    terms = values[..., None] * x.at[..., columns, :].get(mode="fill", fill_value=0)
    return added_by_row(terms.astype(x.dtype), rows, x.shape[-2])


def form_of(A: Any, b: Any) -> Form:
    if isinstance(A, sparse.JAXSparse):
        A = A.to_bcoo() if isinstance(A, sparse.BCSR) else A
        if not isinstance(A, sparse.BCOO) or A.n_batch or A.n_dense or A.ndim != 2:
            raise TypeError(f"A is {A!r:.60}; pass a plain BCOO or BCSR matrix, or a SparseStack.")
        shape = A.shape

        def matrix(places: Any, values: Any) -> Any:
            cuda = cuda_backend_of(backend_of(values) or HOST)
            if isinstance(cuda, CudaBackend):
                return cuda.sparse_from(places, values, shape)
            places = np.asarray(places)
            inside = (places < shape).all(axis=1)
            return scipy.sparse.csr_array((np.asarray(values)[inside], tuple(places[inside].T)), shape)

        return Form(
            [A.indices, A.data],
            matrix,
            lambda x, places, values: _scattered(x, places.T, values),
            lambda places, values: places.T,
        )
    if is_function(A):
        column = jax.ShapeDtypeStruct((b.shape[-2], 1), b.dtype)

        def precisely(V: Any) -> Any:
            with full_precision():
                return A(V)

        traced = jax.make_jaxpr(precisely)(column)

        jaxpr = traced.jaxpr
        dtype = b.dtype

        def product(x: Any, *constants: Any) -> Any:
            each = jax.vmap(lambda v: jax.core.eval_jaxpr(jaxpr, constants, v[:, None])[0][:, 0], 1, 1)
            return from_block(each(as_block(x)), x)

        def function(*constants: Any) -> Any:
            return lambda V: np.asarray(product(np.asarray(V, dtype), *constants))

        return Form(list(traced.consts), function, product)
    if isinstance(A, SparseStack):
        pattern = A.pattern
        stored = A.values if isinstance(A.values, jax.Array) else A.values.copy()
        coords = pattern.tocoo().coords
        return Form(
            [stored],
            lambda values: SparseStack(pattern, values),
            lambda x, values: _scattered(x, coords, jnp.asarray(values)),
            lambda values: coords,
        )
    if scipy.sparse.issparse(A):
        A = A.copy()  # The solves run later, when the user's may have changed.
        entries = A.tocoo()
        return Form([], lambda: A, lambda x: _scattered(x, entries.coords, entries.data))
    if hasattr(A, "matvec"):
        raise TypeError("A is a LinearOperator, which JAX cannot trace; pass a matrix, or a function in JAX.")
    dense = A if isinstance(A, jax.Array) else jnp.array(as_array("A", A))
    return Form([dense], lambda values: values, lambda x, values: jnp.matmul(values, x, precision="highest"))


def like_x(A: Any, b: Any, dtype: Any, name: str = "b") -> Any:
    """b as (..., n, k), with the shape and the dtype of x."""
    shape: tuple[int, ...] = getattr(A, "shape", ())
    if len(shape) > 1:
        require_square("A", shape)
        if shape[-1] != b.shape[-2]:
            raise ValueError(f"{name} has {b.shape[-2]} rows, but A has shape {shape}.")
        b = jnp.broadcast_to(b, (*np.broadcast_shapes(shape[:-2], b.shape[:-2]), *b.shape[-2:]))
    if np.dtype(dtype).kind in "fc" and jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise TypeError(f'A is {dtype}; call jax.config.update("jax_enable_x64", True), or make it single.')
    return b.astype(jnp.result_type(b.dtype, dtype))
