"""First derivatives of log-determinants in JAX. Traced arrays are handed to the host by a callback."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from gpucg.autodiff.base import ONLY_FIRST_OF_LOGDET, Estimate, Logdet, as_block, is_function
from gpucg.autodiff.jax_calls import called
from gpucg.autodiff.jax_forms import form_of, is_traced, like_x
from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.backends.transfer import to_host

_called = functools.partial(called, refusal=ONLY_FIRST_OF_LOGDET)


def logdet(A: Any, compute: Logdet) -> Any:
    form = form_of(A, None)
    dtype = jnp.result_type(form.arrays[-1].dtype, 1.0)
    figure = jax.ShapeDtypeStruct(A.shape[:-2], jnp.finfo(dtype).dtype)
    n = A.shape[-1]
    rebuilt, places_of = (
        form.rebuilt,
        form.places,
    )  # The form holds tracers, which must not outlive the trace.

    def with_inverse(*arrays: Any) -> tuple[Any, ...]:
        places = places_of(*arrays)
        if places is None:
            return compute(rebuilt(*arrays), True, None)
        rows, columns = map(to_host, places)
        is_inside = (rows < n) & (columns < n)  # The others are JAX's padding.
        value, inverse = compute(rebuilt(*arrays), True, (rows * is_inside, columns * is_inside))
        return value, inverse * (backend_of(inverse) or HOST).asarray(is_inside)

    @jax.custom_jvp
    def function(*arrays: Any) -> Any:
        return _called(lambda *own: compute(rebuilt(*own), False, None), [figure], arrays)[0]

    @function.defjvp
    def with_tangent(arrays: Any, tangents: Any) -> tuple[Any, Any]:
        value, inverse = _called(
            with_inverse, [figure, jax.ShapeDtypeStruct(arrays[-1].shape, dtype)], arrays
        )
        own_axes = tuple(range(figure.ndim, inverse.ndim))
        return value, (inverse.conj() * tangents[-1]).real.sum(own_axes)

    return function(*form.arrays)


def estimate_logdet(A: Any, z: Any, compute: Estimate) -> tuple[Any, Any]:
    with jax.ensure_compile_time_eval():
        z = jax.lax.stop_gradient(jnp.asarray(z))
        if z.ndim < 2:
            raise ValueError(f"z has shape {z.shape}, but a standard error needs two or more columns.")
        z = z.astype(jnp.result_type(z.dtype, 1.0))
        sample = A(as_block(z[..., :1])) if is_function(A) else A
    if is_function(A) and not is_traced(z, sample):
        with jax.ensure_compile_time_eval():
            value, error = compute(A, z, False)
        return value, error
    z = like_x(A, z, getattr(sample, "dtype", z.dtype), "z")
    form = form_of(A, z)
    rebuilt, product = form.rebuilt, form.product
    is_stored = not is_function(A)
    figures = [jax.ShapeDtypeStruct(z.shape[:-2], jnp.finfo(z.dtype).dtype)] * 2
    blocks = [jax.ShapeDtypeStruct(z.shape, z.dtype)] * 2

    def estimate(has_derivative: bool, z: Any, *arrays: Any) -> tuple[Any, ...]:
        return compute(rebuilt(*arrays), z if is_stored else to_host(z), has_derivative)

    @jax.custom_jvp
    def function(*arrays: Any) -> Any:
        return _called(lambda *own: estimate(False, *own), figures, arrays)

    @function.defjvp
    def with_tangent(arrays: Any, tangents: Any) -> tuple[Any, Any]:
        value, error, left, right = _called(lambda *own: estimate(True, *own), figures + blocks, arrays)
        if is_stored:  # The mean of the two orders is Hermitian, like the gradient that it estimates.
            left, right = jnp.concat([left, right], axis=-1) / 2, jnp.concat([right, left], axis=-1)

        def linear(*own: Any) -> Any:
            return (left.conj() * product(right, *own)).real.sum((-2, -1))

        return [value, error], [jax.jvp(linear, arrays[1:], tangents[1:])[1], jnp.zeros_like(error)]

    value, error = function(z, *form.arrays)
    return value, error
