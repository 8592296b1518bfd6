"""What a test suite asks of a solver."""

import numpy as np
import scipy.sparse as sp

import gpucg

DTYPES = ["float64"] * 5 + ["float32"] * 3 + ["complex128", "complex64"]


def _grid(n, generator):
    side = max(int(n**0.5), 4)
    shifts = sp.diags_array(generator.uniform(0.01, 0.2, side**2))
    A = sp.csr_array(gpucg.gallery.poisson((side, side)) + shifts)
    order = generator.permutation(side**2) if generator.random() < 0.5 else np.arange(side**2)
    return A[order][:, order]


def small_problems(seed):
    """200 systems of 20 to 3,000 unknowns, in every dtype, form and width."""
    generator = np.random.default_rng(seed)
    for _ in range(200):
        n = int(np.exp(generator.uniform(np.log(20), np.log(3000))))
        form = generator.choice(["sparse", "sparse", "dense", "function"])
        if form == "dense":
            G = generator.standard_normal((min(n, 600),) * 2)
            A = G @ G.T / len(G) + 0.1 * np.eye(len(G))
        else:
            A = _grid(n, generator)
        B = generator.standard_normal((A.shape[0], generator.choice([1, 1, 1, 2, 3, 4, 5, 8, 16])))
        dtype = generator.choice(DTYPES)
        yield form, A.astype(dtype), B.astype(dtype), 1e-5 if dtype in ("float32", "complex64") else 1e-8
