"""A least-squares solution in JAX: a callback, with the tangents of another expression."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpucg.autodiff.base import Fit, Surrogate, TracedMatrix
from gpucg.autodiff.jax import TRACED_MESSAGE, figure_dtypes
from gpucg.autodiff.jax_calls import called
from gpucg.autodiff.jax_forms import added_by_row, form_of, is_traced
from gpucg.backends.jax import full_precision


def lstsq(A: Any, b: Any, x0: Any, fit: Fit, surrogate: Surrogate, result_class: type) -> Any:
    with jax.ensure_compile_time_eval():
        b = jnp.asarray(b)
        form = form_of(A, None)
        if not is_traced(b, x0, *form.arrays):
            result = fit(form.rebuilt(*form.arrays), b, x0)
            return dataclasses.replace(result, x=jnp.asarray(result.x))
    rebuilt = form.rebuilt
    places_of = form.places
    entries = None if form.arrays else A.tocoo()  # SciPy's matrix is a constant.
    shape = tuple(form.arrays[-1].shape if isinstance(A, list) else A.shape)
    is_vector = b.ndim == 1
    if b.ndim == 0 or b.shape[0 if is_vector else -2] != shape[-2]:
        raise ValueError(f"b has shape {b.shape}, but A has {shape[-2]} rows.")
    dtype = jnp.result_type(b.dtype, (form.arrays[-1] if entries is None else entries).dtype, 1.0)
    batch_shape = np.broadcast_shapes(shape[:-2], b.shape[:-2])
    width = () if is_vector else b.shape[-1:]
    systems = *batch_shape, *width
    shapes = [jax.ShapeDtypeStruct((*batch_shape, shape[-1], *width), dtype)]
    shapes += [jax.ShapeDtypeStruct(systems, kind) for kind in figure_dtypes(shapes[0])]
    guess = jnp.zeros(shapes[0].shape, dtype) if x0 is None else jax.lax.stop_gradient(jnp.asarray(x0))

    def on_plain_arrays(data: Any, first: Any, *arrays: Any) -> list[Any]:
        result = fit(rebuilt(*arrays), data, first)
        figures = result.status, result.iterations, result.residual_norm
        return [result.x, *(each.astype(kind.dtype) for each, kind in zip(figures, shapes[1:], strict=True))]

    def traced(*arrays: Any) -> TracedMatrix:
        values, places = (
            (arrays[-1], places_of(*arrays)) if entries is None else (entries.data, entries.coords)
        )
        values = jnp.asarray(values, dtype)
        if places is not None:  # Entries outside the matrix are JAX's padding.
            is_inside = (places[0] < shape[-2]) & (places[1] < shape[-1])
            values, places = values * is_inside, (places[0] * is_inside, places[1] * is_inside)
        return TracedMatrix(
            shape, values, places, added_by_row, jax.lax.stop_gradient, _identity_like, jnp.broadcast_to
        )

    @jax.custom_jvp
    def function(*operands: Any) -> Any:
        return called(on_plain_arrays, shapes, operands, "lstsq has no such derivative.")

    @function.defjvp
    def with_tangent(operands: Any, tangents: Any) -> tuple[Any, Any]:
        x, *figures = function(*operands)

        def moving(data: Any, _: Any, *arrays: Any) -> Any:
            pair = data.astype(dtype), jax.lax.stop_gradient(x)
            with full_precision():
                found = surrogate(traced(*arrays), *(each[..., None] if is_vector else each for each in pair))
            return found[..., 0] if is_vector else found

        counts = [np.zeros(systems, jax.dtypes.float0)] * 2
        return [x, *figures], [jax.jvp(moving, operands, tangents)[1], *counts, jnp.zeros_like(figures[-1])]

    x, status, iterations, norm = function(b, guess, *form.arrays)
    return result_class(x, (status == 0).all(), status, iterations, norm, TRACED_MESSAGE, "traced", "traced")


def _identity_like(matrix: Any) -> Any:
    return jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
