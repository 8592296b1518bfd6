"""The default's modelled cost, over that of the best named M. No test here says which M must win."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import gpucg
from gpucg.factor.lapack.base import LapackFactor
from gpucg.krylov.iteration import Iteration
from gpucg.linear.auto import constants
from gpucg.linear.auto.rungs import Demand, FrontsRung, LapackRung, MultigridRung
from gpucg.preconditioners import costs
from tests.support.problems import (
    DTYPES,
    anisotropic,
    definite,
    differing,
    graph_with_hubs,
    neumann,
    noise,
    plate,
    relative_residual,
    shuffled,
    slam,
    smoothing,
    truss,
)

pytestmark = pytest.mark.usefixtures("tuned")


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    """The costs depend on the number of threads."""
    monkeypatch.setenv("GPUCG_NUM_THREADS", "1")


def modelled_cost(A, b, M, **options):
    """It charges for what was really built and for the steps that were really taken."""
    setups, rounds = [], []
    finish, start = Iteration.finish, gpucg.linear.system.setup.Setup.__init__

    def counted(iteration):
        x, table = finish(iteration)
        rounds.append((iteration.system, np.sort(table[gpucg.kernels.scalars.Row.STEPS])))
        return x, table

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Iteration, "finish", counted)
        patch.setattr(
            "gpucg.linear.system.setup.Setup.__init__",
            lambda *given: setups.append(given[0]) or start(*given),
        )
        result = gpucg.solve(A, b, M=M, on_failure="ignore", **options)
    candidates = setups[0].candidates
    seconds = constants.TRIAL_CALLS * candidates.context.kernels.costs.call  # The checks and the Python.
    for system, steps in rounds:
        if system.A.rows == candidates.A.rows:  # The others are within multigrid's set-up.
            for ended, count in enumerate(np.diff(steps, prepend=0)):
                seconds += count * costs.step_seconds(
                    candidates.A, candidates.context, len(steps) - ended, system.M
                )
    built = {M.name: M.operator for M in candidates._built.values()}
    fronts = FrontsRung(candidates)
    seconds += fronts.analysis.seconds * bool(fronts.analysis._ordered)
    if isinstance(built.get("cholesky"), LapackFactor):
        seconds += LapackRung(candidates).expected(Demand(b.size // candidates.A.rows, 1))
    elif "cholesky" in built:
        seconds += fronts._cost(fronts.analysis.best.size, Demand(b.size // candidates.A.rows, 1))
    if "amg" in built:
        seconds += MultigridRung(candidates)._price()
    return seconds if result.converged else np.inf


def regret(A, b, **options):
    names = ["jacobi", "cholesky", *["amg"] * scipy.sparse.issparse(A)]
    limits = {"jacobi": 3000, "amg": 200, "cholesky": 100}
    best = min(modelled_cost(A, b, M, maxiter=limits[M], **options) for M in names)
    return modelled_cost(A, b, "auto", **options) / best


SYSTEMS = {
    "plane": lambda: gpucg.gallery.diffusion((200, 200)),
    "shuffled plane": lambda: shuffled(gpucg.gallery.diffusion((150, 150))),
    "cube": lambda: gpucg.gallery.diffusion((30, 30, 30)),
    "dominant": lambda: gpucg.gallery.poisson((180, 180)) + 2 * scipy.sparse.eye_array(32_400),
    "anisotropic": lambda: anisotropic(150, 1e3),
    "small plate": lambda: plate(30),
    "plate": lambda: plate(120),
    "truss": lambda: truss(90),
    "spline": lambda: smoothing((150, 150))[0],
    "pose graph": lambda: slam(8000, 40, seed=7)[0],
    "hubs": lambda: graph_with_hubs(10_000, 3),
    "hubs and a lone slow mode": lambda: graph_with_hubs(20_000, 2, 1e-6),
    "identity rows": lambda: scipy.sparse.block_diag(
        [gpucg.gallery.poisson(15_000), scipy.sparse.eye_array(20_000)]
    ),
}


@pytest.mark.parametrize("columns", [1, 8])
@pytest.mark.parametrize("name", SYSTEMS)
def test_regret_is_bounded(name, columns):
    A = scipy.sparse.csr_array(SYSTEMS[name]())
    assert regret(A, noise((A.shape[0], columns)), rtol=1e-6) <= 2


@pytest.mark.parametrize("rtol", [0.1, 1e-2, 1e-4, 1e-11])
@pytest.mark.parametrize("name", ["plane", "cube", "truss"])
def test_regret_is_bounded_at_any_tolerance(name, rtol):
    A = SYSTEMS[name]()
    assert regret(A, A @ (1 + noise(A.shape[0])), rtol=rtol) <= 3


@pytest.mark.parametrize("condition", [2.0, 1e3, 1e6])
def test_regret_is_bounded_on_a_dense_matrix(condition):
    assert regret(definite(700, condition=condition), noise(700)) <= 2


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_order_of_the_columns_does_not_matter(order):
    A = shuffled(plate(100))
    b = np.column_stack([A @ (A @ (A @ noise(10_000))), noise(10_000)])
    assert regret(A, b[:, order], rtol=1e-6) <= 2


@pytest.mark.parametrize("hard", [slice(0), slice(10), slice(50, 60), slice(60)], ids=str)
def test_order_of_the_matrices_does_not_matter(hard):
    listed = differing(plate(16) + 100 * scipy.sparse.eye_array(256), 60)
    listed[hard] = differing(1e4 * plate(16), 60)[hard]
    assert regret(listed, noise((60, 256, 1))) <= 3


def test_there_are_few_constants():
    assert sum(name.isupper() for name in vars(constants)) <= 30


@pytest.mark.parametrize("seed", range(16))
def test_change_of_rung_crosses_the_other_features(seed):
    generator = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[generator.integers(len(choices))]

    dtype = any_of(*DTYPES)
    is_singular = any_of(False, True)
    A = shuffled(neumann(70, 70) if is_singular else gpucg.gallery.diffusion((70, 70))).astype(dtype)
    b = (A @ (np.arange(4900)[:, None] / 50 + noise((4900, any_of(1, 3, 18)), dtype))).astype(dtype)
    rtol = 1e-4 if dtype in ("float32", "complex64") else 1e-10
    options = {"method": any_of("cg", "block", "pipelined"), "rtol": rtol, "history": any_of(False, True)}
    set_up = {
        "kernels": any_of("tuned", "portable"),
        "precision": any_of("full", "mixed"),
        "nullspace": any_of(None, np.ones(4900)) if is_singular else None,
    }
    solver = gpucg.Solver(A / 2, recycle=any_of(0, 4), **set_up)
    solver.update(A)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: gpucg.solve(A, b, **set_up, **options), range(2)))
    assert_array_equal(results[0].x, results[1].x)
    assert results[0]._decisions == results[1]._decisions != ()
    for result in results[0], solver.solve(b, **options):
        assert relative_residual(A, b, result.x) <= 1.01 * rtol


def test_explanation_tells_each_choice_and_its_costs(fronts):
    result = pickle.loads(pickle.dumps(gpucg.solve(shuffled(plate(100)), noise(10_000), rtol=1e-6)))
    ordered, taken = result._decisions
    assert (ordered.outcome, taken.outcome) == ("ordered A as the cheapest", "took cholesky as the cheapest")
    [(_, _, cost)] = [quote for quote in taken.quotes if quote[0] == "cholesky"]
    assert constants.DOUBT * cost < taken.going_on
    assert f"After {taken.iteration} iterations with jacobi, 1 column had" in result.explain()
    assert f"cholesky: {cost:.2g} s" in result.explain()
    assert "took cholesky" in result._repr_html_()
    assert "While building ahead" in gpucg.Solver(plate(40)).solve(noise(1600)).explain()


def test_explanation_suggests_a_preconditioner_only_for_a_slow_function():
    A = gpucg.gallery.poisson(400)
    assert "try M='nystrom'" in gpucg.solve(lambda V: A @ V, noise(400)).explain()
    assert "try M=" not in gpucg.solve(lambda V: 2 * V, noise(400)).explain()
    assert "M was given as 'jacobi'" in gpucg.solve(A, noise(400), M="jacobi").explain()


def test_each_second_counts_for_one_phase(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("gpucg.clock.time.perf_counter", lambda: now[0])
    build = gpucg.preconditioners.Cholesky.build

    def slow_build(*arguments):
        now[0] += 5
        with gpucg.clock.phase("compile"):
            now[0] += 7
        return build(*arguments)

    def slow_callback(state):
        now[0] += 1

    monkeypatch.setattr(gpucg.preconditioners.Cholesky, "build", slow_build)
    result = gpucg.solve(shuffled(plate(100)), noise(10_000), rtol=1e-6, callback=slow_callback)
    assert result.seconds == {"compile": 7, "set-up": 5, "iterate": result.iterations}


def test_progress_bar_names_its_phase(capsys):
    gpucg.solve(shuffled(plate(100)), noise(10_000), rtol=1e-6, progress=True)
    shown = capsys.readouterr().err
    assert shown.index("iterate with jacobi") < shown.rindex("set-up") < shown.index("iterate with cholesky")


def test_solver_of_a_function_names_its_preconditioner():
    A = definite(50)
    solver = gpucg.Solver(lambda V: A @ V, M="nystrom")
    solver.solve(noise(50))
    assert "50 unknowns, an operator, float64 on cpu, M='nystrom'" in repr(solver)
