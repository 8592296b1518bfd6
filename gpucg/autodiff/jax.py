"""A solve under JAX's transformations: a callback to the host, inside `custom_linear_solve`."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from gpucg.autodiff.base import Call, SetUp, Solve, as_block, from_block, is_function
from gpucg.backends.choice import backend_of, cuda_backend_of
from gpucg.backends.cupy import CudaBackend
from gpucg.backends.host import HOST
from gpucg.backends.jax import full_precision
from gpucg.backends.stack import SparseStack
from gpucg.operators.placement import as_array

_MESSAGE = "This solve is traced by JAX. If it fails when it runs, on_failure applies then."
_OUTDATED = (
    "The Solver has been updated since JAX compiled this function, which still holds the old matrix. "
    "Pass the matrix as an argument and call gpucg.solve, or compile the function again."
)


def _is_traced(*arrays: Any) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def _is_compiling() -> bool:
    return _is_traced(jnp.arange(1))


def applies(A: Any, *others: Any) -> bool:
    return _is_traced(A, *others) or isinstance(A, sparse.JAXSparse) or is_function(A) or _is_compiling()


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
            cuda = cuda_backend_of(backend_of(values) or HOST)
            if isinstance(cuda, CudaBackend):
                return cuda.sparse_from(places, values, shape)
            places = np.asarray(places)
            inside = (places < shape).all(axis=1)
            return scipy.sparse.csr_array((np.asarray(values)[inside], tuple(places[inside].T)), shape)

        return _Form([A.indices, A.data], _scattered(A.indices.T, A.data), matrix)
    if is_function(A):
        column = jax.ShapeDtypeStruct((b.shape[-2], 1), b.dtype)

        def precisely(V: Any) -> Any:
            with full_precision():
                return A(V)

        traced = jax.make_jaxpr(precisely)(column)

        def function(*constants: Any) -> Any:
            one = jax.vmap(lambda v: jax.core.eval_jaxpr(traced.jaxpr, constants, v[:, None])[0][:, 0], 1, 1)
            return lambda V: np.asarray(one(np.asarray(V, b.dtype)))

        return _Form(list(traced.consts), lambda x: from_block(precisely(as_block(x)), x), function)
    if isinstance(A, SparseStack):
        pattern = A.pattern
        stored = A.values if isinstance(A.values, jax.Array) else A.values.copy()
        product = _scattered(pattern.tocoo().coords, jnp.asarray(stored))
        return _Form([stored], product, lambda values: SparseStack(pattern, values))
    if scipy.sparse.issparse(A):
        A = A.copy()  # The solves run later, when the user's may have changed.
        entries = A.tocoo()
        return _Form([], _scattered(entries.coords, entries.data), lambda: A)
    if hasattr(A, "matvec"):
        raise TypeError("A is a LinearOperator, which JAX cannot trace; pass a matrix, or a function in JAX.")
    dense = A if isinstance(A, jax.Array) else jnp.array(as_array("A", A))
    return _Form([dense], lambda x: jnp.matmul(dense, x, precision="highest"), lambda values: values)


class _Host:
    """Runs the solves. It keeps the last set-up, which serves for as long as its arrays stay the same."""

    def __init__(self, set_up: SetUp, forms: list[_Form], axes: int, is_outdated: Callable[[], bool]) -> None:
        """`forms` are those of A, M and the nullspace, and `axes` are b's outside any `vmap`."""
        self.set_up = set_up
        self.rebuilders = [
            form.rebuilt for form in forms
        ]  # The forms hold tracers, which must not outlive the trace.
        self.axes = axes
        self.is_outdated = is_outdated
        self._last: tuple[Any, Solve] | None = None

    def __call__(self, is_derivative: Any, b: Any, x0: Any, arrays: Any) -> list[Any]:
        """Each `vmap` has added a leading axis to every argument, of length 1 if it does not map that one."""
        if self.is_outdated():
            raise RuntimeError(_OUTDATED)
        mapped = b.ndim - self.axes
        is_derivative, b, x0, arrays = jax.tree.map(np.asarray, (is_derivative, b, x0, arrays))
        x0 = None if is_derivative.any() else x0
        setups = np.broadcast_shapes(
            (1,) * mapped, *(array.shape[:mapped] for array in jax.tree.leaves(arrays))
        )
        cases = np.broadcast_shapes(setups, *(array.shape[:mapped] for array in jax.tree.leaves((b, x0))))
        shape = *cases, *b.shape[mapped:]
        systems = *shape[:-2], shape[-1]
        outputs = [np.empty(shape, b.dtype), *(np.empty(systems, dtype) for dtype in _figure_dtypes(b))]
        arrays = jax.tree.map(lambda array: np.broadcast_to(array, (*setups, *array.shape[mapped:])), arrays)
        given = jax.tree.map(lambda array: np.broadcast_to(array, shape), (b, x0))
        for setup in np.ndindex(*setups):
            own = jax.tree.map(operator.itemgetter(setup), arrays)
            sharing = tuple(
                slice(None) if size == 1 else slice(at, at + 1)
                for at, size in zip(setup, setups, strict=True)
            )
            loads, guesses = jax.tree.map(operator.itemgetter(sharing), given)
            found = self._solve_as_columns(self._solve_for(own), loads, guesses, bool(is_derivative.any()))
            for output, part in zip(outputs, found, strict=True):
                output[sharing] = part
        return outputs

    def _solve_for(self, arrays: Any) -> Solve:
        last = self._last
        if not (last and jax.tree.all(jax.tree.map(np.array_equal, last[0], arrays))):
            kept = jax.tree.map(np.array, arrays)
            last = (
                kept,
                self.set_up(*(rebuilt(*own) for rebuilt, own in zip(self.rebuilders, kept, strict=True))),
            )
            self._last = last
        return last[1]

    def _solve_as_columns(self, solve: Solve, b: Any, x0: Any, is_derivative: bool) -> list[Any]:
        """The cases that share a matrix become more columns."""
        mapped = range(b.ndim - self.axes)
        last = range(-len(mapped), 0)

        def as_columns(array: Any) -> Any:
            return np.moveaxis(array, mapped, last).reshape(*b.shape[len(mapped) : -1], -1).astype(b.dtype)

        def as_cases(array: Any) -> Any:
            return np.moveaxis(
                array.reshape(*array.shape[:-1], b.shape[-1], *b.shape[: len(mapped)]), last, mapped
            )

        result = solve(as_columns(b), None if x0 is None else as_columns(x0), is_derivative)
        return [as_cases(part) for part in (result.x, result.status, result.iterations, result.residual_norm)]


def _figure_dtypes(b: Any) -> tuple[Any, ...]:
    """Those of the status, the iterations and the residual norm."""
    return np.int32, np.int32, np.finfo(b.dtype).dtype


@jax.custom_jvp
def _constant_nullspace(basis: Any) -> Any:
    return basis


@_constant_nullspace.defjvp
def _refuse_moving_nullspace(*_: Any) -> Any:
    raise ValueError("nullspace is being differentiated, but solve cannot pass derivatives on to it.")


def _nullspace(basis: Any) -> _Form:
    if _is_traced(basis):
        return _Form([_constant_nullspace(basis)], lambda x: x, lambda values: values)
    return _Form([], lambda x: x, lambda: basis)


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


def solve(call: Call, set_up: SetUp, result_class: type) -> Any:
    A = as_array("A", call.A) if scipy.sparse.issparse(call.A) else call.A
    x0 = call.x0
    is_compiling = _is_compiling()
    with jax.ensure_compile_time_eval():
        b = jnp.asarray(call.b)
        if not b.ndim:
            raise ValueError("b is a scalar; pass a vector (n,) or a block (n, k).")
        block = (b[:, None] if b.ndim == 1 else b).astype(jnp.result_type(b.dtype, 1.0))
        form = None if is_function(A) else _form(A, block)
        sample = A if form else A(as_block(block))
        is_constant = not _is_traced(b, x0, sample, call.M, call.nullspace, *(form.arrays if form else ()))
        # The answer of a Solver must not be baked into compiled code, where an update could not reach it.
        if is_constant and not (is_compiling and call.is_outdated is not None):
            plain = form.rebuilt(*form.arrays) if form else A
            return set_up(plain, call.M, call.nullspace)(call.b, x0, False)
    block = _like_x(A, block, getattr(sample, "dtype", block.dtype))
    form = form or _form(A, block)  # A function is traced in the dtype of x.
    forms = [form, _preconditioner(call.M, block), _nullspace(call.nullspace)]
    if x0 is not None:
        x0 = jnp.asarray(x0)
        x0 = jnp.broadcast_to(x0[..., None] if b.ndim == 1 or x0.ndim == 1 else x0, block.shape)
    # Without `jit`, a later solve is the derivative of this one, and rightly uses the old matrix.
    is_outdated = call.is_outdated if is_compiling and call.is_outdated else lambda: False
    host = _Host(set_up, forms, block.ndim, is_outdated)
    own, *constants = jax.lax.stop_gradient((block, x0, [each.arrays for each in forms]))

    def run(is_derivative: Any, rhs: Any) -> tuple[Any, Any]:
        systems = (*rhs.shape[:-2], rhs.shape[-1])
        kinds = [jax.ShapeDtypeStruct(systems, dtype) for dtype in _figure_dtypes(rhs)]
        shapes = [jax.ShapeDtypeStruct(rhs.shape, rhs.dtype), *kinds]
        x, *figures = jax.pure_callback(
            host, shapes, is_derivative, rhs, *constants, vmap_method="expand_dims"
        )
        return x, figures

    def forward(_: Any, rhs: Any) -> tuple[Any, Any]:
        """JAX calls this one function for b and for its tangents."""
        return run(~jnp.array_equal(rhs, own, equal_nan=True), rhs)

    def transposed(_: Any, rhs: Any) -> tuple[Any, Any]:
        x, figures = run(True, rhs.conj())
        return x.conj(), figures

    x, figures = jax.lax.custom_linear_solve(form.product, block, forward, transposed, has_aux=True)
    x, status, iterations, norm = (part[..., 0] if b.ndim == 1 else part for part in (x, *figures))
    return result_class(x, (status == 0).all(), status, iterations, norm, _MESSAGE, "traced", "traced")
