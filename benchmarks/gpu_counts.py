"""What a first solve and a set-up would cost on a GPU, counted on the stand-in."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

import gpucg
from benchmarks.harness import report, require_solved
from tests.support import gpu_costs

ROOT = Path(__file__).parents[1]
PEER = "da7b46c"  # This release compiles every instantiation at once, and uses CuPy's reductions.
FIRST_SOLVE = """
import json, runpy, sys
costs = runpy.run_path(sys.argv[1])
found = costs["compilations_of_first_solve"]()
seconds = sum(costs["compiled_for"](80, compilation)[1] for compilation in found)
print(json.dumps([len(found), sum(compilation.uses_cub for compilation in found), seconds]))
"""


def _first_solve(folder):
    """The compilations of the package in `folder`, those with CUB, and NVRTC's seconds for sm_80."""
    command = [sys.executable, "-c", FIRST_SOLVE, gpu_costs.__file__]
    environment = os.environ | {"CUDA_CACHE_DISABLE": "1"}
    run = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout)


def _compiling():
    count, with_cub, seconds = _first_solve(ROOT)
    report("compilations in a first multigrid solve", count, 50, unit="", at_most=True)
    report("those with CUB", with_cub, 0, unit="", at_most=True)
    archive = subprocess.run(["git", "archive", PEER, "gpucg"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"NVRTC takes {seconds:.0f} s. This clone has no commit {PEER} to compare with.")
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
        *_, peers_seconds = _first_solve(folder)
    detail = f"{seconds:.0f} s against {peers_seconds:.0f} s"
    report(f"NVRTC's time for sm_80, against {PEER}", seconds / peers_seconds, 0.25, detail, at_most=True)


def _memory():
    backend = gpucg.get_backend("cuda")
    A = gpucg.gallery.diffusion((40, 40, 40))
    b = np.ones((A.shape[0], 1))
    given = backend.asarray(A), backend.asarray(b)
    gpucg.solve(*given, M="amg")  # This one runs the self-tests.
    with gpu_costs.own_pool() as use:
        x = gpucg.solve(*given, M="amg").x
        left = use.pool.used_bytes() - x.data.mem.size
        held = use.pool.total_bytes()
    require_solved(A, b, x.get())
    report("40³: bytes in use after a solve, beyond x", left, 0, unit="", at_most=True)
    report("40³: memory that the pool holds, over the peak in use", held / use.peak, 1.25, at_most=True)


def _with_a_hub(A, length):
    """A with one more unknown, which is coupled to so many of the others."""
    n = A.shape[0]
    coupled = np.random.default_rng(0).choice(n, length, replace=False)
    weights = np.zeros(n)
    weights[coupled] = A.diagonal()[coupled] / 6
    row = scipy.sparse.csr_array(-weights[None, :])
    corner = scipy.sparse.csr_array([[weights.sum()]])
    return scipy.sparse.block_array([[A + scipy.sparse.diags_array(weights), row.T], [row, corner]]).tocsr()


def _set_up():
    cube = gpucg.gallery.diffusion((100, 100, 100))
    for name, A, most in ("100³", cube, 8000), ("100³ and a hub", _with_a_hub(cube, 100_000), 50_000):
        terms = gpu_costs.slowest_warp(A)
        report(
            f"{name}: thousands of terms that the slowest warp walks", terms / 1e3, most / 1e3, "", "", True
        )
    counts = gpu_costs.counts_of_set_up(gpucg.gallery.diffusion((64, 64, 64)))
    work = "in the set-up of 64³, cut up as 4 million rows are"
    report(f"launches {work}", counts.launches, 700, unit="", at_most=True)
    report(f"waits {work}", counts.synchronizations, 120, unit="", at_most=True)


def counts():
    if "cupy_on_cpu" not in sys.modules:
        print("Only the stand-in GPU can count launches and waits: run `make gpu-bench`.")
        return
    _compiling()
    _memory()
    _set_up()


SECTIONS = [counts]
