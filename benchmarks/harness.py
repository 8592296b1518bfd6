"""Timing, checking and printing."""

import os
import platform
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import gpucg.io

MATRICES = Path(os.environ.get("GPUCG_MATRICES", "../shared/matrices"))
SAMPLED_COLUMNS = 4  # A peer that loops takes the same time for each column, so a few stand for all.
PATIENT = 10**6  # With Jacobi, one of those matrices needs more iterations than either side's default limit.


def race(*contenders, rounds=3):
    """The best time and the last answer of each contender. They take turns, so they share the noise."""
    best, answers = [np.inf] * len(contenders), [None] * len(contenders)
    for _ in range(rounds):
        for index, contender in enumerate(contenders):
            answers[index] = None
            start = time.perf_counter()
            answers[index] = contender()
            best[index] = min(best[index], time.perf_counter() - start)
    return list(zip(best, answers, strict=True))


def require(condition, what):
    if not condition:
        raise SystemExit(f"Wrong answer: {what}")


def require_solved(A, B, X, rtol=1e-8):
    worst = np.max(np.linalg.norm(B - A @ X, axis=-2) / np.linalg.norm(B, axis=-2))
    require(worst <= rtol * 1.01, f"a relative residual of {worst:.2e}")


def report(work, figure, target=None, detail="", unit="×", at_most=False):
    verdict = ""
    if target is not None:
        met = figure <= target if at_most else figure >= target
        verdict = f"{'≤' if at_most else '≥'} {target:g} {'met' if met else 'MISSED'}"
    print(f"{work:<58} {figure:>7.3g}{unit:<3} {verdict:<14} {detail}", flush=True)


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return f"{next(models, platform.machine())}, {os.cpu_count()} cores"


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def loads(A, columns):
    return A @ np.random.default_rng(0).standard_normal((A.shape[0], columns))


def scipy_loop(A, B, jacobi=True, **options):
    M = scipy.sparse.diags_array(1 / A.diagonal()) if jacobi else None
    return np.column_stack([scipy.sparse.linalg.cg(A, b, M=M, **options)[0] for b in B.T])


def shared_matrices():
    paths = sorted(MATRICES.glob("*.mtx.gz"))
    if not paths:
        print(f"No matrices in {MATRICES}: set GPUCG_MATRICES to measure on real ones.")
    return {path.name.partition(".")[0]: gpucg.io.read_matrix(path) for path in paths}


@cache
def bandwidth():
    """Bytes per second that all cores reach with x += y on arrays far larger than the cache."""
    threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pairs = [(np.ones(50_000_000 // threads), np.ones(50_000_000 // threads)) for _ in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        [(seconds, _)] = race(
            lambda: list(pool.map(lambda pair: np.add(*pair, out=pair[0]), pairs)), rounds=7
        )
    return 3 * sum(x.nbytes for x, _ in pairs) / seconds
