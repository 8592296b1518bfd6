"""Running entrywise rules on a GPU."""

import functools
from typing import Any

import numpy as np

from gpucg.backends.cupy import CudaBackend
from gpucg.backends.cupy_reductions import KINDS, NULL, any_array_code
from gpucg.backends.storage import Array, DType
from gpucg.kernels import elementwise
from gpucg.kernels.cuda import source
from gpucg.kernels.cuda.faults import SET_UP, compiling
from gpucg.kernels.cuda.translate import entrywise_source

_SAMPLES = 64


def module_source(module: str) -> str:
    return source.preamble() + any_array_code() + entrywise_source(elementwise.RULES[module])


def each(backend: CudaBackend, rule: elementwise.Rule, *arguments: Any, dtype: DType | None = None) -> Array:
    return _launch(backend, _compiled(backend, rule.__module__)[rule], rule, arguments, dtype)


def _launch(
    backend: CudaBackend, kernel: Any, rule: elementwise.Rule, arguments: Any, dtype: DType | None
) -> Array:
    cupy = backend.cupy
    *kinds, result = elementwise.dtypes_of(rule)
    shape = next(value.shape for value in arguments if isinstance(value, cupy.ndarray))
    out = cupy.empty(shape, dtype or result)
    words = [np.int64(out.size), out, np.int32(KINDS[out.dtype])]
    for value, kind in zip(arguments, kinds, strict=True):
        number = np.float64 if kind.kind == "f" else np.int64
        if isinstance(value, cupy.ndarray):
            assert value.shape == shape
            words += cupy.ascontiguousarray(value), np.int32(KINDS[value.dtype]), number(0)
        else:
            words += NULL, np.int32(0), number(value)
    if out.size:
        kernel((-(-out.size // source.THREADS),), (source.THREADS,), tuple(words))
    return out


@functools.cache
def _compiled(backend: CudaBackend, module: str) -> dict[elementwise.Rule, Any]:
    kernels = {}
    with compiling(backend, SET_UP):
        compiled = backend.cupy.RawModule(code=module_source(module), options=source.UNFUSED_OPTIONS)
        for rule in elementwise.RULES[module]:
            kernels[rule] = compiled.get_function(f"each_{rule.__name__.lstrip('_')}")
            _compare_with_numpy(backend, kernels[rule], rule)
    return kernels


def _compare_with_numpy(backend: CudaBackend, kernel: Any, rule: elementwise.Rule) -> None:
    generator = np.random.default_rng(0)
    samples = [generator.integers(0, 9, _SAMPLES).astype(dtype) for dtype in elementwise.dtypes_of(rule)[:-1]]
    found = _launch(backend, kernel, rule, [backend.asarray(sample) for sample in samples], None).get()
    if not np.allclose(found, rule(*samples), rtol=1e-12, atol=0, equal_nan=True):
        raise ArithmeticError(f"the rule {rule.__name__} differs from NumPy's result")
