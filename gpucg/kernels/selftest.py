"""Comparing a kernel set with the portable one on the host, on tiny systems."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import (
    FLOAT64,
    Block,
    Csr,
    DType,
    HostArray,
    double_dtype,
    epsilon,
    real_dtype,
    single_dtype,
)
from gpucg.kernels.portable.kernels import PortableKernels
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.protocol.iteration import Product
from gpucg.kernels.protocol.minimization import Secant
from gpucg.kernels.scalars import Row, initial_table

_ROWS = 300  # Enough for several thread blocks.
_PACKED_ROWS = 1000  # Enough to be repacked.
_STEPS = 32  # Enough to reach graph replay.

Results: TypeAlias = dict[str, Any]


def compare_with_portable(kernels: Kernels, job: str, dtype: DType) -> None:
    """Raise ArithmeticError if they disagree about one of the jobs of `cuda.source.families`."""
    found = _JOBS[job](kernels, dtype)
    expected = _JOBS[job](PortableKernels(HOST), dtype)
    for name, value in expected.items():
        error = np.abs(kernels.backend.to_numpy(found[name]) - value).max()
        if not error <= max(epsilon(dtype), epsilon(value.dtype)) ** 0.5 * np.abs(value).max():
            raise ArithmeticError(f"{name} differs from the portable result in {dtype}")


def _noise(kernels: Kernels, dtype: DType, columns: int, count: int) -> list[Block]:
    real, imaginary = np.random.default_rng(0).standard_normal((2, count, _ROWS, columns))
    return [kernels.load(block, dtype) for block in (real + 1j * imaginary if dtype.kind == "c" else real)]


def _table(columns: int) -> HostArray:
    return initial_table(np.zeros(columns), np.full(columns, _STEPS), True, False)


def _larger_products(kernels: Kernels) -> Results:
    """Each stored format, since the true residual too relies on it."""
    backend = kernels.backend
    n = _PACKED_ROWS
    results = {}
    rows, columns = np.indices((n, n), sparse=True)
    band = np.abs(rows - columns) <= 10
    patterns = {
        "diagonals": band,
        "slices and a long row": band | (rows == 7),
        "rows": (rows + columns) % 20 == 0,
    }
    v = kernels.load(np.random.default_rng(0).standard_normal((n, 2)), FLOAT64)
    for name, pattern in patterns.items():
        i, j = np.nonzero(pattern)
        parts = np.searchsorted(i, np.arange(n + 1)).astype(np.int32), j.astype(np.int32), np.sin(i + j)
        indptr, indices, values = map(backend.asarray, parts)
        out = kernels.zeros_like(v)
        kernels.multiply(Csr(indptr, indices, values, (n, n), name == "diagonals"), v, out)
        results[f"a product by {name}"] = backend.to_numpy(out.array)
    return results


def _iteration(kernels: Kernels, dtype: DType, columns: int, index: type) -> Results:
    backend = kernels.backend
    band = np.abs(np.arange(_ROWS)[:, None] - np.arange(_ROWS)) <= 3
    rows, indices = np.nonzero(band)
    values = np.where(rows == indices, 6.01 + rows / 1000, -1.0).astype(dtype)
    indptr = backend.asarray(np.searchsorted(rows, np.arange(_ROWS + 1)).astype(index))
    matrix = Csr(indptr, backend.asarray(indices.astype(index)), backend.asarray(values), band.shape)
    properties = kernels.inspect(matrix, 1e-4)
    weights = backend.cast(1 / values[rows == indices].real[:, None], real_dtype(dtype))
    [r] = _noise(kernels, dtype, columns, 1)
    x, p, q = (kernels.zeros_like(r) for _ in range(3))
    scalars = kernels.scalars(_table(columns), _ROWS)

    def new_direction() -> None:
        kernels.update_residual(r, q, weights, scalars)
        kernels.update_iterate(x, p, r, weights, scalars)

    def step() -> None:
        kernels.product_and_step_length(matrix, p, q, scalars)
        new_direction()

    new_direction()
    repeat = kernels.repeater(step, scalars, replayable=True)
    for _ in range(_STEPS):  # Bounded, since faulty kernels might never end.
        if scalars.read()[Row.LIVE].any():
            repeat(_STEPS)
    kernels.scale_rows(p, weights, x)
    kernels.axpby(p, np.arange(1.0, columns + 1), p, -2.0, x)
    kernels.multiply_in_turn([Product(matrix, p, r), Product(matrix, r, q, x, weights)])
    kernels.multiply(matrix, q, r, x, weights)
    kernels.multiply(matrix, x, p, r, precise=True)
    other = kernels.zeros(
        _ROWS, columns, single_dtype(dtype) if dtype == double_dtype(dtype) else double_dtype(dtype)
    )
    kernels.scale_rows(other, weights, x)
    kernels.step_length(x, x, scalars, lambda sums: sums)
    return {
        "a precise residual": p.array,
        "a change of precision": other.array,
        "the inspection": np.array(properties[:3], dtype=float),
        "the diagonal": properties.diagonal,
        "the step count": scalars.read()[Row.STEPS],
        "the solution": x.array,
        "products in turn": q.array,
        "a relaxation": r.array,
        "a dot product": kernels.dots(x, q),
        "the scaled squares": kernels.scaled_squares(q, r, x, weights),
        "a maximum": kernels.max_abs(q),
    }


def _cg(kernels: Kernels, dtype: DType) -> Results:
    """Four columns take the widest loads, and three do not."""
    results = _larger_products(kernels) if dtype == FLOAT64 else {}
    for columns in 3, 4:
        found = _iteration(kernels, dtype, columns, np.int32)
        results |= {f"{name} for {columns} columns": value for name, value in found.items()}
    return results


def _pipelined(kernels: Kernels, dtype: DType) -> Results:
    r, p = _noise(kernels, dtype, 3, 2)
    scalars = kernels.scalars(_table(3), _ROWS)
    kernels.predict(r, r, p, p, r, scalars, None)()
    return {"the pipelined scalars": scalars.read()[[Row.ALPHA, Row.BETA, Row.RHO]]}


def _block(kernels: Kernels, dtype: DType) -> Results:
    """Its bases are not unique, but the step that they give is."""
    v, basis, step = _noise(kernels, dtype, 3, 3)
    steps, _ = kernels.block_steps(v, _table(3))
    steps.mix(basis, v, steps.normalise(v, v)[0])
    steps.mix(step, basis, steps.step_lengths(basis, basis)[1])
    return {"a block step": step.array}


def _stack(kernels: Kernels, dtype: DType) -> Results:
    matrices = np.sin(np.arange(2 * _ROWS**2)).reshape(2, _ROWS, _ROWS).astype(dtype)
    v, plain, precise = _noise(kernels, dtype, 3, 3)
    for out in plain, precise:
        kernels.multiply_stack(kernels.backend.asarray(matrices), np.arange(3) % 2, v, out, out is precise)
    return {"a product with a stack": plain.array, "a precise one": precise.array}


def _dense(kernels: Kernels, dtype: DType) -> Results:
    stack = np.ones((2, 40, 40), dtype)
    verdicts = []
    for entry in 1, 1.00001, 2:
        stack[1, 3, 37] = entry
        verdicts.append(kernels.is_hermitian(kernels.backend.asarray(stack), dtype, 1e-4))
    return {"the test of symmetry": np.array(verdicts, float)}


def _gradients(kernels: Kernels, dtype: DType) -> Results:
    return {"the gradient products": kernels.gradient_products(*_noise(kernels, dtype, 3, 3))}


def _minimize(kernels: Kernels, dtype: DType) -> Results:
    x, g, d, new, s, y, weights = _noise(kernels, dtype, 3, 7)
    moves = kernels.zeros_like(x)
    changes = kernels.zeros_like(x)
    secant = Secant(s, y, 1.0, moves, changes)
    kernels.take_step(x, g, 0.5, d, 1.0, new, secant)
    kernels.renew_scaling(weights, moves, changes, np.ones(3, bool), None)
    # With the one pair (s, 2 s), L-BFGS must map 2 s to the direction −s.
    kernels.axpby(y, 2.0, s)
    limited_memory = kernels.limited_memory(x, 2)
    if limited_memory:
        limited_memory(d, y, secant, None, 1.0, 1 / kernels.backend.to_numpy(kernels.dots(s, y)), 1.0)
    else:
        kernels.axpby(d, -1.0, s)
    return {"a step": x.array, "the gradient": g.array, "the scaling": weights.array, "L-BFGS": d.array}


_JOBS: dict[str, Callable[[Kernels, DType], Results]] = {
    "cg": _cg,
    "wide indices": lambda kernels, dtype: _iteration(kernels, dtype, 3, np.int64),
    "pipelined": _pipelined,
    "block": _block,
    "stack": _stack,
    "dense": _dense,
    "gradients": _gradients,
    "minimize": _minimize,
}
