"""What a first solve and a set-up cost, as far as that can be counted."""

import json
import subprocess
import sys

import numpy as np
import pytest

import gpucg
from tests.support import gpu_costs, places
from tests.support.problems import noise

places.require_gpu()
pytestmark = pytest.mark.usefixtures("cuda")

FIRST_SOLVE = """
import sys
from tests.support import gpu_costs
found = gpu_costs.compilations_of_first_solve(sys.argv[1])
print([len(found), sum(compilation.uses_cub for compilation in found)])
"""


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "most"), [("multigrid", 50), ("factor", 40), ("the rest", 100)])
def test_first_solve_compiles_little_and_none_of_cub(kind, most):
    command = [sys.executable, "-m", "tests.support.gpu", sys.executable, "-c", FIRST_SOLVE, kind]
    count, with_cub = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    assert 0 < count <= most
    assert with_cub == 0


@pytest.mark.parametrize("is_kept", [False, True])
@pytest.mark.parametrize(
    ("M", "method"),
    [
        *((M, "cg") for M in ("jacobi", "amg", "cholesky", "fsai", "chebyshev", "block-jacobi")),
        ("jacobi", "block"),
        ("jacobi", "pipelined"),
    ],
)
def test_nothing_but_x_stays_in_use(cuda, M, method, is_kept):
    A, b = cuda.put(gpucg.gallery.diffusion((15, 15))), cuda.put(noise((225, 2)))

    def answer():
        if not is_kept:
            return gpucg.solve(A, b, M=M, method=method, rtol=1e-3).x
        solver = gpucg.Solver(A, M=M, recycle=2)
        solver.solve(b[::-1], method=method, rtol=1e-3)
        return solver.solve(b, method=method, rtol=1e-3).x

    answer()  # This one runs the self-tests.
    with gpu_costs.own_pool() as use:
        x = answer()
        assert use.pool.used_bytes() == x.data.mem.size


def test_asking_what_fits_allocates_nothing(cuda):
    with gpu_costs.own_pool(2**20) as use:
        assert cuda.backend.fits(2**19)
        assert not cuda.backend.fits(2**21)
        assert use.pool.total_bytes() == 0


@pytest.mark.slow
def test_pool_holds_little_more_than_the_peak(cuda):
    A = cuda.put(gpucg.gallery.diffusion((28, 28, 28)))
    b = cuda.put(np.ones(28**3))
    gpucg.solve(A, b, M="amg", rtol=1e-2)
    with gpu_costs.own_pool() as use:
        gpucg.solve(A, b, M="amg", rtol=1e-2)
        assert use.pool.total_bytes() <= 1.25 * use.peak
