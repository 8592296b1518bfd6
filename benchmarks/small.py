"""Small solves, as a test suite makes them. None may wait for the compiler."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import gpucg
from benchmarks.harness import race, report, require, require_solved
from benchmarks.small_problems import small_problems
from tests.support.problems import noise


def _by_scipy(form, A, B, rtol):
    if form == "dense":
        return scipy.linalg.solve(A, B, assume_a="pos")
    if form == "sparse":
        return sla.splu(A.tocsc()).solve(B)
    operator = sla.LinearOperator(A.shape, lambda v: A @ v, dtype=A.dtype)
    return np.stack([sla.cg(operator, b, rtol=rtol)[0] for b in B.T], axis=1)


def _by_gpucg(form, A, B, rtol):
    return gpucg.solve((lambda V: A @ V) if form == "function" else A, B).x


def _seconds(solve, problems):
    total = 0.0
    for form, A, B, rtol in problems:
        start = time.perf_counter()
        X = solve(form, A, B, rtol)
        total += time.perf_counter() - start
        require(np.linalg.norm(B - A @ X) <= 3 * rtol * np.linalg.norm(B), f"a {form} system")
    return total


def _suite(seed):
    problems = list(small_problems(seed))
    return {"SciPy": _seconds(_by_scipy, problems), "gpucg": _seconds(_by_gpucg, problems)}


def _calls(_):
    A = gpucg.gallery.poisson((20, 20))
    columns, b = A.tocsc(), noise((400, 1))
    solver, factor = gpucg.Solver(A), sla.splu(columns)
    tiny, many = sp.csc_array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]]), noise((3, 10**6))
    pairs = {
        "one solve of 400 unknowns": (
            A,
            b,
            partial(gpucg.solve, A),
            lambda b: sla.splu(columns).solve(b),
            300,
        ),
        "a Solver's later ones": (A, b, solver.solve, factor.solve, 300),
        "3 × 3 with a million columns": (tiny, many, partial(gpucg.solve, tiny), sla.splu(tiny).solve, 5),
    }
    figures = {}
    for work, (matrix, load, ours, theirs, rounds) in pairs.items():
        (seconds, result), (peer, _) = race(partial(ours, load), partial(theirs, load), rounds=rounds)
        require_solved(matrix, load, result.x)
        figures[work] = seconds, peer
    return figures


def _with_empty_cache(job, seed=0):
    """The job's figures from a new process, and the loops that it has compiled."""
    with tempfile.TemporaryDirectory() as cache:
        command = ["env", f"GPUCG_CACHE_DIR={cache}", sys.executable, "-m", __name__, job.__name__, str(seed)]
        return json.loads(subprocess.check_output(command)), len(list(Path(cache).glob("*.o")))


def suite():
    runs = [_with_empty_cache(_suite, seed) for seed in (0, 0, 0, 1, 2, 3)]
    ratios = [seconds["gpucg"] / seconds["SciPy"] for seconds, _ in runs]
    detail = f"{np.median([seconds['gpucg'] for seconds, _ in runs[:3]]):.2f} s"
    report("200 small solves, over SciPy's time", np.median(ratios[:3]), 1.2, detail, at_most=True)
    report("  the same with three other seeds", np.median(ratios[3:]), 1.2, at_most=True)
    figures, loops = _with_empty_cache(_calls)
    for (work, (seconds, peer)), target in zip(figures.items(), (1.5, 8, 5), strict=True):
        report(f"{work}, over splu's time", seconds / peer, target, f"{1e3 * seconds:.3g} ms", at_most=True)
    report(
        "loops compiled for all of these", loops + sum(count for _, count in runs), 0, unit="", at_most=True
    )


SECTIONS = [suite]

if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](int(sys.argv[2]))))
