"""What an installed gpucg must be able to do with its required dependencies alone."""

import sys
from importlib.resources import files

import numpy as np

import gpucg
from gpucg.kernels.cuda import source

assert gpucg.__file__.startswith(sys.prefix), gpucg.__file__
assert files("gpucg").joinpath("py.typed").is_file()
assert "__global__" in source.code()

A = gpucg.gallery.diffusion((100, 100))
B = np.random.default_rng(0).standard_normal((A.shape[0], 8))
for M in ("jacobi", "amg"):
    result = gpucg.solve(A, B, M=M)
    assert (result.backend, result.preconditioner) == ("cpu/tuned", M), result
    assert np.linalg.norm(B - A @ result.x) <= 1e-8 * np.linalg.norm(B)
assert np.allclose(gpucg.minimize(lambda x: np.cosh(x - 1).sum(), np.zeros(3)).x, 1)
print("The installed package works.")
