"""The time that `minimize` takes, against SciPy and optimistix."""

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


def small():
    for method, name, options in (("cg", "CG", {}), ("lbfgs", "L-BFGS-B", {"ftol": 0})):
        ratios = []
        for n in (2, 10, 100):
            curvatures, start = np.geomspace(1, 1e3, n), np.full(n, 30.0)

            def fun(x, curvatures=curvatures):
                root = np.sqrt(1 + x * x)
                return curvatures @ (root - 1), curvatures * x / root

            (seconds, ours), (peer, theirs) = race(
                partial(gpucg.minimize, fun, start, jac=True, method=method),
                partial(
                    scipy.optimize.minimize,
                    fun,
                    start,
                    jac=True,
                    method=name,
                    options={"gtol": 1e-6, **options},
                ),
                rounds=30,
            )
            require(max(ours.fun, theirs.fun) < 1e-6, "a point that is not the minimum")
            ratios.append(seconds / ours.evaluations / (peer / theirs.nfev))
        detail = "n = 2, 10, 100: " + ", ".join(f"{ratio:.1f}" for ratio in ratios)
        report(f"{method}, time for each evaluation, against {name}", max(ratios), 3, detail, at_most=True)


def batch():
    import jax
    import optimistix

    starts = np.random.default_rng(0).uniform(-2, 2, (10_000, 8))
    peers = {"cg": optimistix.NonlinearCG, "lbfgs": optimistix.LBFGS, "bfgs": optimistix.BFGS}
    times = {}
    with jax.enable_x64(True):
        for name, peer in peers.items():
            one = partial(
                optimistix.minimise,
                lambda x, _: rosenbrock(jax.numpy)(x)[0],
                peer(1e-9, 1e-9),
                max_steps=2000,
                throw=False,
            )
            run = jax.jit(jax.vmap(lambda x, one=one: one(x).value)).lower(starts).compile()
            [(times[name], x)] = race(lambda run=run: np.asarray(run(starts)), rounds=1)
            solved = np.mean(np.abs(_rosenbrock(x)[1]).max(axis=1) < 1e-4)
            print(f"  optimistix {name}: {times[name]:.2f} s, {solved:.0%} solved")
    for method, peer in (("cg", times["cg"]), ("lbfgs", min(times.values()))):
        [(seconds, result)] = race(
            partial(gpucg.minimize, _rosenbrock, starts, jac=True, batched=True, method=method)
        )
        require(np.abs(_rosenbrock(result.x)[1]).max() <= 1e-6, "a point that is not stationary")
        report(
            f"10,000 Rosenbrock problems, {method}, against optimistix", peer / seconds, 2, f"{seconds:.2f} s"
        )


def _obstacle(side=500):
    """A loaded membrane above two bumps."""
    A, (u, v) = gpucg.gallery.poisson((side, side)), np.indices((side, side)).reshape(2, -1) / side
    floor = 0.3 - 8 * np.minimum((u - 0.3) ** 2 + (v - 0.4) ** 2, (u - 0.7) ** 2 + (v - 0.7) ** 2 + 0.01)

    def fun(x):
        force = A @ x
        return x @ force / 2 + 5 / side**2 * x.sum(), force + 5 / side**2

    return fun, np.maximum(floor, 0), floor, 1e-6


def _deblurring():
    from scipy.ndimage import gaussian_filter
    from skimage.data import camera

    blur = partial(gaussian_filter, sigma=2, mode="wrap")
    seen = blur(np.maximum(camera() / 255 - 0.4, 0)) + 0.01 * np.random.default_rng(0).standard_normal(
        (512, 512)
    )

    def fun(x):
        misfit = blur(x.reshape(512, 512)) - seen
        return (np.vdot(misfit, misfit) + 1e-3 * x @ x) / 2, blur(misfit).ravel() + 1e-3 * x

    return fun, np.maximum(seen, 0).ravel(), np.zeros(512**2), 1e-5


def bounded():
    for name, make in (("obstacle, 500²", _obstacle), ("non-negative deblurring, 512²", _deblurring)):
        fun, start, lower, gtol = make()
        given = {"jac": True, "bounds": scipy.optimize.Bounds(lower, np.inf)}
        options = {"gtol": gtol, "ftol": 0}
        (peer, theirs), *runs = race(
            partial(scipy.optimize.minimize, fun, start, **given, options=options),
            *(
                partial(gpucg.minimize, fun, start, **given, method=method, gtol=gtol)
                for method in ("lbfgs", "cg")
            ),
            rounds=1,
        )
        for method, (seconds, result) in zip(("lbfgs", "cg"), runs, strict=True):
            for x in result.x, theirs.x:
                require(np.abs(np.maximum(x - fun(x)[1], lower) - x).max() <= 1.01 * gtol, "no minimum")
            detail = f"{seconds:.1f} s; {result.evaluations} evaluations against {theirs.nfev}"
            report(f"{name}, {method}, against L-BFGS-B", peer / seconds, 2, detail)


SECTIONS = [multistart, overhead, small, batch, bounded]
