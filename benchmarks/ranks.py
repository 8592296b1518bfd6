"""Two single-thread MPI ranks against one. Run as a module, this is one rank."""

import json
import os
import subprocess
import tracemalloc
from functools import partial

import numpy as np

import gpucg
from benchmarks.harness import race, report, require_solved
from tests.support.mpi import python_on_ranks

STEPS = 200


def _launch(count):
    command = [*python_on_ranks(count), "-m", __name__]
    environment = os.environ | {"GPUCG_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def ranks():
    (one, one_bytes), (two, two_bytes) = np.min([[_launch(1), _launch(2)] for _ in range(2)], axis=0)
    detail = f"{1e3 * one:.1f} ms and {1e3 * two:.1f} ms"
    report("128³ diffusion, per iteration, two ranks against one", one / two, 1.6, detail)
    detail = f"{one_bytes / 2**20:.0f} MiB and {two_bytes / 2**20:.0f} MiB"
    report("peak memory per rank, two ranks against one", two_bytes / one_bytes, 0.55, detail, at_most=True)


def _one_rank():
    from mpi4py import MPI

    comm, A, b = MPI.COMM_WORLD, None, None
    if comm.rank == 0:
        A = gpucg.gallery.diffusion((128,) * 3)
        b = np.random.default_rng(0).standard_normal((A.shape[0], 1))
    rows, loads = (gpucg.distributed.scatter(whole, comm) for whole in (A, b))
    solver = gpucg.Solver(rows, M="jacobi", comm=comm)
    [(seconds, _)] = race(partial(solver.solve, loads, rtol=0, maxiter=STEPS, on_failure="ignore"))
    tracemalloc.start()
    result = gpucg.solve(rows, loads, M="jacobi", rtol=1e-3, comm=comm)
    held = sum(part.nbytes for part in (rows.data, rows.indices, rows.indptr, loads))
    figures = comm.gather([seconds / STEPS, held + tracemalloc.get_traced_memory()[1]])
    x = gpucg.distributed.gather(result.x, comm)
    if comm.rank == 0:
        require_solved(A, b, x, 1e-3)
        print(np.max(figures, axis=0).tolist())


SECTIONS = [ranks]

if __name__ == "__main__":
    _one_rank()
