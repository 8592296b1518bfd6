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
SLOW = ("SPECAN", "FBRAIN2LS")  # One evaluation takes about a second.


class _Ended(Exception):
    pass


def _library():
    return Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj"


def load(name):
    folders = _library() / "src", _library() / "src/python_problems"
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]
    return getattr(importlib.import_module(name), name)()


def evaluations(minimiser, name, bounded=False, perturbed=False):
    """Distinct points until one is stationary and no higher than the start; None if the budget runs out."""
    problem, seen, solved = load(name), {}, []
    start, lower, upper = (
        np.asarray(part, float).ravel() for part in (problem.x0, problem.xlower, problem.xupper)
    )
    if perturbed:
        start = start + 0.1 * (abs(start) + 0.1) * np.random.default_rng(0).standard_normal(len(start))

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
            projected = np.clip(seen[key][1], x - upper, x - lower) if bounded else seen[key][1]
            if np.abs(projected).max() <= 1e-6 and seen[key][0] <= next(iter(seen.values()))[0]:
                solved.append(len(seen))
                raise _Ended
        return seen[key][0], seen[key][1].copy()

    with warnings.catch_warnings(action="ignore"):
        try:
            minimiser(
                fun, start, jac=True, **({"bounds": scipy.optimize.Bounds(lower, upper)} if bounded else {})
            )
        except _Ended:
            return solved[0] if solved else None
    return None


def published():
    with TABLE.open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    peers = [key for key in rows[0] if key != "problem"]
    counts = {peer: [None if row[peer] == "-" else int(row[peer]) for row in rows] for peer in peers}
    return [row["problem"] for row in rows], counts


def measure(minimiser, names, **options):
    with ProcessPoolExecutor() as pool:  # Counts do not depend on the load.
        return list(pool.map(partial(evaluations, minimiser, **options), names))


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


def _against_scipy(title, names, method, **where):
    """Only the budget stops SciPy."""
    peer = {"lbfgs": "L-BFGS-B"}.get(method, method)
    options = {"newton-cg": {"xtol": 1e-300}, "lbfgs": {"gtol": 0, "ftol": 0}}.get(method, {"gtol": 1e-6})
    theirs = measure(
        partial(scipy.optimize.minimize, method=peer, options={**options, "maxiter": BUDGET}), names, **where
    )
    counts = measure(partial(gpucg.minimize, method=method), names, **where)
    detail = f"{ratio(counts, theirs):.2f}× SciPy's evaluations"
    report(f"{title}, {method}: solved of {len(names)}", solved(counts), solved(theirs), detail, unit="")


def perturbed():
    for method in ("cg", "lbfgs") if TABLE.exists() else ():
        _against_scipy("CUTEst from perturbed starts", published()[0], method, perturbed=True)


def bound_constrained():
    with (_library() / "probinfo_python.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["ptype"] == "b" and int(row["dim"]) <= 1000]
    names = [row["problem_name"] for row in rows if row["problem_name"] not in SLOW]
    _against_scipy("S2MPJ with bounds", names, "lbfgs", bounded=True)


def variants():
    """Every other method, β rule, restart and search in turn. It takes a quarter of an hour or more."""
    names, peers = published()
    choices = [{"method": method} for method in ("newton-cg", "bfgs", "sr1", "newton", "steepest-descent")]
    choices += [{"beta": rule} for rule in gpucg.nonlinear.directions.beta.RULES if rule != "dai-kou"]
    choices += [{"restart": test} for test in (None, "periodic", "descent")]
    choices += [
        {"line_search": search} for search in ("strong-wolfe", "wolfe", "goldstein", "armijo", "exact")
    ]
    for options in choices:
        counts = measure(partial(gpucg.minimize, **options), names)
        detail = f"{ratio(counts, peers['cg_descent']):.2f}× CG_DESCENT's evaluations"
        report(f"CUTEst, {options}: solved", solved(counts), None, detail, unit="")


SECTIONS = [cutest, perturbed, bound_constrained, variants]
