"""The time that `minimize` takes, against SciPy's nonlinear CG."""

import time
from functools import partial

import numpy as np
import scipy.optimize

import gpucg
from benchmarks.harness import race, report, require
from tests.support.problems import rosenbrock

SAMPLED = 250  # SciPy's loop takes minutes, so these many starts stand for all.
_rosenbrock = rosenbrock(np)


def multistart():
    starts = np.random.default_rng(0).uniform(-2, 2, (1000, 10))
    ours = partial(gpucg.minimize, _rosenbrock, starts, jac=True, batched=True)
    one = partial(scipy.optimize.minimize, _rosenbrock, jac=True, method="CG", options={"gtol": 1e-6})
    [(seconds, result)] = race(ours)
    [(peer, theirs)] = race(lambda: [one(start) for start in starts[:SAMPLED]], rounds=1)
    require(np.abs(_rosenbrock(result.x)[1]).max() <= 1e-6, "a point that is not stationary")
    require(all(np.abs(run.jac).max() < 1e-4 for run in theirs), "a failure of SciPy's")
    report(
        "1,000 Rosenbrock problems in 10 variables", peer * 1000 / SAMPLED / seconds, 20, f"{seconds:.2f} s"
    )


def overhead(steps=60):
    curvatures, start = np.geomspace(1, 1e4, 10**6), np.ones(10**6)

    def outside_fun(minimiser):
        inside = []

        def fun(x):
            began = time.perf_counter()
            gradient = curvatures * x * (1 + x * x)
            value = np.sum(curvatures * x * x * (0.5 + 0.25 * x * x))
            inside.append(time.perf_counter() - began)
            return value, gradient

        began = time.perf_counter()
        iterations, value = minimiser(fun)
        seconds = time.perf_counter() - began - sum(inside)
        require(iterations == steps and value < 1e-3 * curvatures.sum(), "too little progress")
        return seconds / steps

    def ours(fun):
        result = gpucg.minimize(fun, start, jac=True, maxiter=steps, on_failure="ignore")
        return result.iterations, result.fun

    def theirs(fun):
        result = scipy.optimize.minimize(fun, start, jac=True, method="CG", options={"maxiter": steps})
        return result.nit, result.fun

    seconds, peer = np.min([[outside_fun(side) for side in (ours, theirs)] for _ in range(3)], axis=0)
    report(
        "nonlinear CG, n = 10⁶, time per iteration outside fun", peer / seconds, 3, f"{1e3 * seconds:.1f} ms"
    )


SECTIONS = [multistart, overhead]
