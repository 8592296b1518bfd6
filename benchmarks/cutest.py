"""Evaluations to reach ‖g‖∞ ≤ 1e-6 on CUTEst problems, in the S2MPJ translation by Gratton and Toint."""

import csv
import importlib
import importlib.util
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scipy.optimize

import gpucg
from benchmarks.harness import MATRICES, geometric_mean, report

TABLE = MATRICES.parent / "cutest.tsv"
BUDGET = 2000


class _Ended(Exception):
    pass


def load(name):
    source = Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj/src"
    sys.path += [
        str(folder) for folder in (source, source / "python_problems") if str(folder) not in sys.path
    ]
    return getattr(importlib.import_module(name), name)()


def evaluations(minimiser, name):
    """Distinct points until one is stationary and no higher than the start; None if the budget runs out."""
    problem, seen, solved = load(name), {}, []

    def fun(x):
        key = x.tobytes()
        if key not in seen:
            if len(seen) == BUDGET:
                raise _Ended
            try:
                f, g = problem.fgx(x.reshape(-1, 1).copy())
                seen[key] = float(np.ravel(f)[0]), np.asarray(g, float).ravel()
            except (OverflowError, ZeroDivisionError, ValueError):
                seen[key] = np.inf, np.full(len(x), np.nan)
            if np.abs(seen[key][1]).max() <= 1e-6 and seen[key][0] <= next(iter(seen.values()))[0]:
                solved.append(len(seen))
                raise _Ended
        return seen[key][0], seen[key][1].copy()

    with warnings.catch_warnings(action="ignore"):
        try:
            minimiser(fun, np.asarray(problem.x0, float).ravel(), jac=True)
        except _Ended:
            return solved[0] if solved else None
    return None


def published():
    with TABLE.open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    peers = [key for key in rows[0] if key != "problem"]
    counts = {peer: [None if row[peer] == "-" else int(row[peer]) for row in rows] for peer in peers}
    return [row["problem"] for row in rows], counts


def measure(minimiser, names):
    with ProcessPoolExecutor() as pool:  # Counts do not depend on the load.
        return list(pool.map(partial(evaluations, minimiser), names))


def solved(counts):
    return sum(count is not None for count in counts)


def ratio(ours, theirs):
    return geometric_mean([a / b for a, b in zip(ours, theirs, strict=True) if a and b])


def cutest():
    if not TABLE.exists():
        print(f"No {TABLE}: set GPUCG_MATRICES to the folder beside it to measure on CUTEst.")
        return
    names, peers = published()
    for method, peer, least, most in (("cg", "cg_descent", 78, 0.95), ("lbfgs", "scipy_lbfgsb", 83, 1)):
        counts = measure(partial(gpucg.minimize, method=method), names)
        failures = " ".join(name for name, count in zip(names, counts, strict=True) if count is None)
        report(f"CUTEst, {method}: solved of {len(names)}", solved(counts), least, f"not {failures}", unit="")
        report(
            f"CUTEst, {method}: evaluations against {peer}", ratio(counts, peers[peer]), most, at_most=True
        )
    for method, options in (("newton-cg", {"xtol": 1e-300}), ("bfgs", {"gtol": 1e-6})):
        theirs = measure(
            partial(scipy.optimize.minimize, method=method, options={**options, "maxiter": BUDGET}), names
        )
        counts = measure(partial(gpucg.minimize, method=method), names)
        detail = f"{ratio(counts, theirs):.2f}× SciPy's evaluations"
        report(f"CUTEst, {method}: solved, against SciPy's", solved(counts), solved(theirs), detail, unit="")


def variants():
    """Every other β rule, restart and search in turn. It takes over half an hour."""
    names, peers = published()
    choices = [{"beta": rule} for rule in gpucg.nonlinear.directions.beta.RULES if rule != "dai-kou"]
    choices += [{"restart": test} for test in (None, "periodic", "descent")]
    choices += [
        {"line_search": search} for search in ("strong-wolfe", "wolfe", "goldstein", "armijo", "exact")
    ]
    for options in choices:
        counts = measure(partial(gpucg.minimize, **options), names)
        detail = f"{ratio(counts, peers['cg_descent']):.2f}× CG_DESCENT's evaluations"
        report(f"CUTEst, {options}: solved", solved(counts), None, detail, unit="")


SECTIONS = [cutest, variants]
