"""Single-thread MPI ranks against one process, and against hypre. Run as a module, this is one rank."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import scipy.sparse

import gpucg
from benchmarks import contenders
from benchmarks.harness import race, report, require, require_solved
from benchmarks.workloads import load, stored
from tests.support.mpi import python_on_ranks


def _launch(stem, count, columns, rounds=3):
    """Seconds, iterations and the peak resident bytes of a rank. One process is run without `comm`."""
    A, B = load(stem)
    B = B[:, :columns]
    with tempfile.TemporaryDirectory() as folder:
        for rank in range(count):  # So that no rank ever holds more than its rows.
            mine = slice(len(B) * rank // count, len(B) * (rank + 1) // count)
            scipy.sparse.save_npz(f"{folder}/{rank}.npz", A[mine], compressed=False)
            np.save(f"{folder}/{rank}.npy", B[mine])
        command = [*python_on_ranks(count), "-m", __name__, folder, str(rounds)]
        environment = os.environ | {"GPUCG_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        figures = json.loads(subprocess.check_output(command, env=environment))
        require_solved(A, B, np.concatenate([np.load(f"{folder}/x{rank}.npy") for rank in range(count)]))
    return figures


def _cube(side):
    return stored(f"cube{side}", lambda: (gpucg.gallery.diffusion((side,) * 3), None))


def ranks():
    stem = _cube(128)
    peer = contenders.run(contenders.hypre, stem) if contenders.PETSC else {}
    for columns, key, target in ((1, "one", 1.5), (16, "all", 3)):
        work = f"128³ diffusion, k = {columns}, two ranks"
        runs = [[_launch(stem, count, columns) for count in (1, 2)] for _ in range(2)]
        (one, _, one_bytes), (two, _, two_bytes) = np.min(runs, axis=0)
        report(f"{work} against one process", one / two, 1.5, f"{one:.2f} s and {two:.2f} s")
        if key in peer:
            require(peer["one residual"] < 1e-7, f"hypre: {peer}")
            report(f"{work} against hypre on two", peer[key] / two, target, f"{peer[key]:.1f} s")
        detail = f"{one_bytes / 2**20:,.0f} MiB and {two_bytes / 2**20:,.0f} MiB"
        report(f"{work}: peak memory of each", two_bytes / one_bytes, 0.65, detail, at_most=True)


def rank_counts():
    for name, stem in (("64³ diffusion", _cube(64)), ("heat", stored("heat"))):
        counts = [_launch(stem, count, 16, rounds=1)[1] for count in (1, 2, 4, 8)]
        detail = ", ".join(f"{count:.0f}" for count in counts)
        report(
            f"{name}, iterations on 1, 2, 4 and 8 ranks", max(counts) / counts[0], 1.2, detail, at_most=True
        )


def _one_rank(folder, rounds):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    A, B = scipy.sparse.load_npz(f"{folder}/{comm.rank}.npz"), np.load(f"{folder}/{comm.rank}.npy")
    [(seconds, result)] = race(
        partial(gpucg.solve, A, B, comm=comm if comm.size > 1 else None), rounds=rounds
    )
    require(result.preconditioner == "amg", result.preconditioner)
    np.save(f"{folder}/x{comm.rank}.npy", result.x)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    figures = comm.gather([seconds, result.iterations.max(), peak])
    if comm.rank == 0:
        print(np.max(figures, axis=0).tolist())


SECTIONS = [ranks, rank_counts]

if __name__ == "__main__":
    _one_rank(sys.argv[1], int(sys.argv[2]))
