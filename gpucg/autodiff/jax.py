"""A solve under JAX's transformations: a callback to the host, inside `custom_linear_solve`."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from gpucg.autodiff.base import Call, SetUp, Solve, as_block, is_function
from gpucg.autodiff.jax_forms import Form, form_of, is_traced, is_under_jit, like_x
from gpucg.operators.placement import as_array

TRACED_MESSAGE = "This solve is traced by JAX. If it fails when it runs, on_failure applies then."
_OUTDATED = (
    "The Solver has been updated since JAX compiled this function, which still holds the old matrix. "
    "Pass the matrix as an argument and call gpucg.solve, or compile the function again."
)


class _Host:
    """Runs the solves. It keeps the last set-up, which serves for as long as its arrays stay the same."""

    def __init__(self, set_up: SetUp, forms: list[Form], axes: int, is_outdated: Callable[[], bool]) -> None:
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
        outputs = [np.empty(shape, b.dtype), *(np.empty(systems, dtype) for dtype in figure_dtypes(b))]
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


def figure_dtypes(b: Any) -> tuple[Any, ...]:
    """Those of the status, the iterations and the residual norm."""
    return np.int32, np.int32, np.finfo(b.dtype).dtype


@jax.custom_jvp
def _constant_nullspace(basis: Any) -> Any:
    return basis


@_constant_nullspace.defjvp
def _refuse_moving_nullspace(*_: Any) -> Any:
    raise ValueError("nullspace is being differentiated, but solve cannot pass derivatives on to it.")


def _nullspace(basis: Any) -> Form:
    if is_traced(basis):
        return Form([_constant_nullspace(basis)], lambda values: values)
    return Form([], lambda: basis)


def _preconditioner(M: Any, b: Any) -> Form:
    """It may be built from traced arrays. A function that JAX cannot trace closes over none."""
    with contextlib.suppress(jax.errors.JAXTypeError):
        if is_function(M) or is_traced(M) or isinstance(M, sparse.JAXSparse):
            return form_of(M, b)
    return Form([], lambda: M)


def solve(call: Call, set_up: SetUp, result_class: type) -> Any:
    A = as_array("A", call.A) if scipy.sparse.issparse(call.A) else call.A
    x0 = call.x0
    is_compiling = is_under_jit()
    with jax.ensure_compile_time_eval():
        b = jnp.asarray(call.b)
        if not b.ndim:
            raise ValueError("b is a scalar; pass a vector (n,) or a block (n, k).")
        block = (b[:, None] if b.ndim == 1 else b).astype(jnp.result_type(b.dtype, 1.0))
        form = None if is_function(A) else form_of(A, block)
        sample = A if form else A(as_block(block))
        is_constant = not is_traced(b, x0, sample, call.M, call.nullspace, *(form.arrays if form else ()))
        # The answer of a Solver must not be baked into compiled code, where an update could not reach it.
        if is_constant and not (is_compiling and call.is_outdated is not None):
            plain = form.rebuilt(*form.arrays) if form else A
            return set_up(plain, call.M, call.nullspace)(call.b, x0, False)
    block = like_x(A, block, getattr(sample, "dtype", block.dtype))
    form = form or form_of(A, block)  # A function is traced in the dtype of x.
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
        kinds = [jax.ShapeDtypeStruct(systems, dtype) for dtype in figure_dtypes(rhs)]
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

    def product(x: Any) -> Any:
        return form.product(x, *form.arrays)

    x, figures = jax.lax.custom_linear_solve(product, block, forward, transposed, has_aux=True)
    x, status, iterations, norm = (part[..., 0] if b.ndim == 1 else part for part in (x, *figures))
    return result_class(x, (status == 0).all(), status, iterations, norm, TRACED_MESSAGE, "traced", "traced")
