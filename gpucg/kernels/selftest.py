"""Comparing a kernel set with the portable one on the host, on tiny systems."""

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import FLOAT64, Csr, DType, HostArray, epsilon, real_dtype
from gpucg.kernels.portable.kernels import PortableKernels
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.protocol.iteration import Product
from gpucg.kernels.scalars import Row, initial_table

_ROWS = 300  # Enough for several thread blocks.
_PACKED_ROWS = 1000  # Enough to be repacked.
_COLUMNS = {"float32": 3, "float64": 1, "complex64": 1, "complex128": 2}
_STEPS = 32  # Enough to reach graph replay.


def compare_with_portable(kernels: Kernels) -> None:
    """Raise ArithmeticError if they disagree."""
    for dtype in map(np.dtype, _COLUMNS):
        columns = _COLUMNS[dtype.name]
        with kernels.backend.activate():
            found, expected = (
                _exercise(each, dtype, columns) | (_larger_products(each) if dtype == FLOAT64 else {})
                for each in (kernels, PortableKernels(HOST))
            )
        for name, value in expected.items():
            if not np.abs(found[name] - value).max() <= epsilon(dtype) ** 0.5 * np.abs(value).max():
                raise ArithmeticError(f"{name} differs from the portable result in {dtype}")


def _larger_products(kernels: Kernels) -> dict[str, HostArray]:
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


def _exercise(kernels: Kernels, dtype: DType, columns: int) -> dict[str, HostArray]:
    backend = kernels.backend
    generator = np.random.default_rng(0)
    band = np.abs(np.arange(_ROWS)[:, None] - np.arange(_ROWS)) <= 3
    rows, indices = np.nonzero(band)
    values = np.where(rows == indices, 6.01 + rows / 1000, -1.0).astype(dtype)
    parts = np.searchsorted(rows, np.arange(_ROWS + 1)).astype(np.int32), indices.astype(np.int32), values
    matrix = Csr(backend.asarray(parts[0]), backend.asarray(parts[1]), backend.asarray(values), band.shape)
    properties = kernels.inspect(matrix, 1e-4)
    weights = backend.cast(1 / values[rows == indices].real[:, None], real_dtype(dtype))
    noise = generator.standard_normal((2, _ROWS, columns))
    r = kernels.load(noise[0] + 1j * noise[1] if dtype.kind == "c" else noise[0], dtype)
    x, p, q = (kernels.zeros_like(r) for _ in range(3))
    scalars = kernels.scalars(initial_table(np.zeros(columns), np.full(columns, _STEPS), True, False), _ROWS)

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
    results = {
        "the inspection": np.array(properties[:3], dtype=float),
        "the diagonal": properties.diagonal,
        "the step count": scalars.read()[Row.STEPS],
        "the solution": x.array,
        "products in turn": q.array,
        "a relaxation": r.array,
        "a dot product": kernels.dots(x, q),
        "a maximum": kernels.max_abs(q),
        "the gradient products": kernels.gradient_products(x, p, q),
    }
    return {name: backend.to_numpy(value) for name, value in results.items()}
