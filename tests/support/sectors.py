"""The loads of the GPU's sparse product, traced on the stand-in."""

import copy

import numpy as np

import gpucg
from gpucg.kernels.select import kernels_for


def product_loads(A, columns):
    from cupy_on_cpu.sectors import loads_of

    backend = gpucg.get_backend("cuda")
    kernels, matrix = kernels_for(backend, "tuned"), backend.csr_of(backend.asarray(A))
    matrix.hermitian = kernels.inspect(matrix, 0.0).exactly_hermitian
    # The trace knows no reconvergence after a loop, so give each thread one row, as a large GPU would.
    kernels.launcher.backend = copy.copy(backend)
    kernels.launcher.backend.processors = 10**6
    v, out = (kernels.load(np.ones((A.shape[0], columns)), A.dtype) for _ in range(2))
    kernels.multiply(matrix, v, out)  # This one repacks.
    loads = loads_of(lambda: kernels.multiply(matrix, v, out))
    np.testing.assert_allclose(out.array.get()[:, -1], A.sum(axis=1), atol=1e-12 * abs(A).max())
    return loads
