"""Least squares: tomography, many small fits, a pose graph, and CUTEst's systems of equations."""

import contextlib
import csv
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import lsqr

import gpucg
from benchmarks.cutest import load
from benchmarks.harness import MATRICES, SAMPLED_COLUMNS, geometric_mean, race, report, require

TABLE = MATRICES.parent / "least-squares.tsv"
BUDGET = 500


def projections(side, angles):
    """Parallel rays. Each pixel is shared between the two nearest detectors."""
    across, down = (np.indices((side, side)).reshape(2, -1) - (side - 1) / 2)[:, None, :]
    turns = np.linspace(0, np.pi, angles, endpoint=False)[:, None]
    detectors = int(1.42 * side) + 3
    places = across * np.cos(turns) + down * np.sin(turns) + (detectors - 1) / 2
    below = np.floor(places)
    rows = (below + detectors * np.arange(angles)[:, None]).astype(np.int32).ravel()
    shares = (places - below).ravel()
    pixels = np.tile(np.arange(side * side, dtype=np.int32), 2 * angles)
    entries = np.append(1 - shares, shares), (np.append(rows, rows + 1), pixels)
    return scipy.sparse.csr_array(entries, (angles * detectors, side * side))


def slices(side, count):
    generator = np.random.default_rng(0)
    across, down = np.indices((side, side)).reshape(2, -1, 1) / side
    discs = generator.uniform([0.25, 0.25, 0.03], [0.75, 0.75, 0.2], (8, count, 3))
    return sum(np.hypot(across - disc[:, 0], down - disc[:, 1]) < disc[:, 2] for disc in discs).astype(float)


def tomography(damp=2.0, rtol=1e-6):
    A = projections(128, 120)
    B = A @ slices(128, 32)
    B += 0.01 * B.std() * np.random.default_rng(1).standard_normal(B.shape)

    def left_over(X, loads):
        gradient = A.T @ (loads - A @ X) - damp**2 * X
        return np.linalg.norm(gradient, axis=0) / np.linalg.norm(A.T @ loads, axis=0)

    def by_lsqr(matrix, loads, steps):
        options = {"atol": 0, "btol": 0, "conlim": 0, "iter_lim": steps}
        return np.column_stack([lsqr(matrix, b, damp, **options)[0] for b in loads.T])

    # lsqr's own test is another, so it gets just the steps that meet ours.
    sample = B[:, :SAMPLED_COLUMNS]
    steps = next(n for n in range(20, 999, 5) if left_over(by_lsqr(A, B[:, :1], n), B[:, :1]) <= rtol)
    for loads, target in (B, 6), (B[:, :1], 1.5):
        part = loads[:, :SAMPLED_COLUMNS]
        (seconds, result), (peer, _) = race(
            partial(gpucg.lstsq, A, loads, damp, rtol=rtol), partial(by_lsqr, A, part, steps)
        )
        require(left_over(result.x, loads).max() <= 1.01 * rtol, "slices that miss the tolerance")
        detail = f"{seconds:.2f} s; {result.iterations.max()} steps against {steps}"
        ratio = peer * loads.shape[1] / part.shape[1] / seconds
        report(f"tomography, 128², k = {loads.shape[1]}, against lsqr", ratio, target, detail)

    single, loads = A.astype("float32"), sample.astype("float32")
    exact = gpucg.lstsq(single.astype(float), loads.astype(float), damp, rtol=1e-13).x
    answers = (
        gpucg.lstsq(single, loads, damp, rtol=0, on_failure="ignore").x,
        by_lsqr(single, loads, 6 * steps),
    )
    ours, theirs = (np.linalg.norm(X - exact) / np.linalg.norm(exact) for X in answers)
    report("  float32: the least error, over lsqr's", ours / theirs, 3, f"{ours:.1e}", at_most=True)


def decay(xp, x, t):
    return x[..., :1] * xp.exp(-x[..., 1:2] * t) + x[..., 2:]


def decay_jacobian(x, t):
    fading = np.exp(-x[..., 1:2] * t)
    return np.stack([fading, -x[..., :1] * t * fading, np.ones_like(fading)], axis=-1)


def peak(xp, x, t):
    return x[..., :1] * xp.exp(-(((t - x[..., 1:2]) / x[..., 2:3]) ** 2) / 2) + x[..., 3:]


def peak_jacobian(x, t):
    distance = (t - x[..., 1:2]) / x[..., 2:3]
    bell = np.exp(-(distance**2) / 2)
    slope = x[..., :1] * bell * distance / x[..., 2:3]
    return np.stack([bell, slope, slope * distance, np.ones_like(bell)], axis=-1)


# The model, its Jacobian, the ranges of the true parameters, the start, and the bounds.
CURVES = {
    "decays": (decay, decay_jacobian, ([1, 0.5, 0], [3, 2, 0.3]), [1, 1, 0.1], ([0, 0, 0], [10, 10, 1])),
    "peaks": (
        peak,
        peak_jacobian,
        ([1, 1.5, 0.3, 0], [3, 2.5, 0.7, 0.3]),
        [1, 2, 0.5, 0.1],
        ([0, 0, 0.05, 0], [10, 4, 4, 1]),
    ),
}


def curves(count=20_000, sampled=200):
    for name in CURVES:
        _race_curves(name, count, sampled)


def _race_curves(name, count, sampled):
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    model, jacobian, ranges, start, bounds = CURVES[name]
    generator = np.random.default_rng(0)
    t = np.linspace(0, 4, 32)
    data = model(np, generator.uniform(*ranges, (count, len(start))), t) + 0.05 * generator.standard_normal(
        (count, 32)
    )
    x0 = np.tile(np.array(start, float), (count, 1))
    functions = {"fun": lambda x, y: model(np, x, t) - y, "jac": lambda x, y: jacobian(x, t)}

    def by_scipy():
        fit = partial(scipy.optimize.least_squares, x0=x0[0], bounds=bounds, **functions)
        return np.array([fit(args=(y,)).cost for y in data[:sampled]])

    def one(x, y):
        solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
        return optimistix.least_squares(
            lambda x, y: model(jax.numpy, x, t) - y, solver, x, y, throw=False
        ).value

    compiled = jax.jit(jax.vmap(one)).lower(x0, data).compile()
    (seconds, result), (loop, costs), (mapped, unbounded) = race(
        partial(gpucg.least_squares, x0=x0, bounds=bounds, batched=True, batch_args=(data,), **functions),
        by_scipy,
        lambda: np.asarray(compiled(x0, data)),
    )
    require(
        result.converged and (result.fun[:sampled] <= costs * (1 + 1e-6)).all(), "fits worse than SciPy's"
    )
    require(np.median(abs(unbounded - result.x)) < 1e-5, "fits that are not optimistix's")
    detail = f"{seconds:.2f} s, {result.iterations.mean():.1f} steps on average"
    report(f"20,000 bounded {name}, against a loop over SciPy", loop * count / sampled / seconds, 100, detail)
    report("  against optimistix, which has no bounds", mapped / seconds, 1)


def pose_graph(poses=10_000, side=60):
    """A walk on a grid, with noisy odometry and a constraint whenever it returns to a cell."""
    generator = np.random.default_rng(0)
    headings = np.cumsum(generator.choice([0, 0, 1, -1], poses)) * np.pi / 2
    walk = np.cumsum(np.rint([np.cos(headings), np.sin(headings)]), axis=1)
    cells = np.abs((walk + side) % (2 * side) - side)
    truth = np.vstack([cells, headings]).T
    last_visits, pairs = {}, [(pose - 1, pose) for pose in range(1, poses)]
    for pose, cell in enumerate(map(tuple, cells.T)):
        pairs += [(last_visits[cell], pose)] if cell in last_visits else []
        last_visits[cell] = pose
    i, j = np.transpose(pairs)

    def relative(x):
        east, north, turn = (x[j] - x[i]).T
        cosine, sine = np.cos(x[i, 2]), np.sin(x[i, 2])
        return np.stack([cosine * east + sine * north, cosine * north - sine * east, turn], axis=1)

    sigmas = np.array([0.05, 0.05, 0.005])
    measured = relative(truth) + sigmas * generator.standard_normal((len(i), 3))
    x0 = truth.copy()
    for pose, (ahead, left, turn) in enumerate(measured[: poses - 1]):
        cosine, sine = np.cos(x0[pose, 2]), np.sin(x0[pose, 2])
        x0[pose + 1] = x0[pose] + [cosine * ahead - sine * left, sine * ahead + cosine * left, turn]

    def fun(x):
        return np.append((relative(x.reshape(-1, 3)) - measured) / sigmas, x[:3] - truth[0])

    def jac(x):
        x = x.reshape(-1, 3)
        ahead, left, _ = relative(x).T
        cosine, sine, ones = np.cos(x[i, 2]), np.sin(x[i, 2]), np.ones(len(i))
        entries = [(0, i, 0, -cosine), (0, i, 1, -sine), (0, i, 2, left), (0, j, 0, cosine), (0, j, 1, sine)]
        entries += [
            (1, i, 0, sine),
            (1, i, 1, -cosine),
            (1, i, 2, -ahead),
            (1, j, 0, -sine),
            (1, j, 1, cosine),
        ]
        entries += [(2, i, 2, -ones), (2, j, 2, ones)]
        rows = np.concatenate(
            [3 * np.arange(len(i)) + row for row, *_ in entries] + [3 * len(i) + np.arange(3)]
        )
        columns = np.concatenate([3 * pose + part for _, pose, part, _ in entries] + [np.arange(3)])
        values = np.concatenate([slopes / sigmas[row] for row, *_, slopes in entries] + [np.ones(3)])
        return scipy.sparse.csr_array((values, (rows, columns)))

    [(seconds, result)] = race(partial(gpucg.least_squares, fun, x0.ravel(), jac))
    freedom = 3 * (len(i) + 1 - poses)
    require(
        result.converged and abs(2 * result.fun / freedom - 1) < 0.05,
        "a cost that the noise does not explain",
    )

    # SciPy is stopped after 30 times as long, since it may need many minutes.
    start = time.perf_counter()
    costs = []

    def timed(x):
        costs.append(np.sum(fun(x) ** 2) / 2)
        if costs[-1] <= 1.001 * result.fun or time.perf_counter() - start > 30 * seconds:
            raise _Ended
        return fun(x)

    with contextlib.suppress(_Ended):
        scipy.optimize.least_squares(timed, x0.ravel(), jac)
    ratio = (time.perf_counter() - start) / seconds
    detail = f"{seconds:.2f} s, {result.iterations} steps; SciPy's cost: {min(costs) / result.fun:.4g}× ours"
    report("a pose graph of 10,000 poses, against SciPy", ratio, 10, detail)


class _Ended(Exception):
    pass


def evaluations(row):
    """Those until the cost meets the goal, or None."""
    problem, count = load(row["problem"]), 0
    x0, lower, upper = (
        np.asarray(part, float).ravel() for part in (problem.x0, problem.xlower, problem.xupper)
    )

    def fun(x):
        nonlocal count
        count += 1
        try:
            r = np.asarray(problem.cx(x.reshape(-1, 1)), float).ravel()
        except (OverflowError, ZeroDivisionError, ValueError):
            return np.full(problem.m, np.nan)
        if r @ r / 2 <= float(row["goal"]):
            raise _Ended
        return r

    def jac(x):
        return problem.cJx(x.reshape(-1, 1))[1].toarray()

    try:
        with warnings.catch_warnings(action="ignore"):
            gpucg.least_squares(fun, x0, jac, bounds=(lower, upper), max_evaluations=BUDGET)
    except _Ended:
        return count
    return None


def equations():
    if not TABLE.exists():
        print(f"There is no {TABLE}, so CUTEst's systems of equations are left out.")
        return
    with TABLE.open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    with ProcessPoolExecutor() as pool:
        counts = list(pool.map(evaluations, rows))
    missed = [row["problem"] for row, count in zip(rows, counts, strict=True) if not count]
    report(
        f"CUTEst's {len(rows)} systems of equations: solved",
        len(rows) - len(missed),
        50,
        " ".join(missed),
        "",
    )
    ratios = [
        count / int(row["trf"])
        for row, count in zip(rows, counts, strict=True)
        if count and row["trf"] != "-"
    ]
    report("  evaluations, over those of SciPy's default", geometric_mean(ratios), 1, at_most=True)


SECTIONS = [tomography, curves, pose_graph, equations]
