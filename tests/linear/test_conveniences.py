"""A convenience never hurts: the default M and `recycle` converge whenever ``M="jacobi"`` does."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import gpucg
from gpucg import Status
from gpucg.factor.lapack.base import LapackFactor
from gpucg.factor.levelled import LevelledFactor
from gpucg.linear.auto.rungs import FrontsRung
from gpucg.linear.recycling.recycler import Recycling
from tests.support.problems import (
    DTYPES,
    definite,
    gaussian_kernel,
    low_rank,
    neumann,
    noise,
    plate,
    residual_norms,
    underdetermined,
)

pytestmark = pytest.mark.slow_on_gpu

MARGIN = 0.5  # Jacobi must meet this share of the tolerance, since right at the limit luck decides.


def any_of(generator, *choices):
    return choices[generator.integers(len(choices))]


def penalised(side, generator):
    is_held = generator.random(side * side) < 0.05
    return neumann(side, side) + scipy.sparse.diags_array(is_held * 10 ** generator.uniform(0, 25))


def held(side, generator):
    """Some rows keep only their diagonal, while their columns stay."""
    is_held = 1.0 * (generator.random(side * side) < 0.05)
    A = gpucg.gallery.poisson((side, side))
    return scipy.sparse.diags_array(1 - is_held) @ A + scipy.sparse.diags_array(is_held)


def seed_from(generator):
    return int(generator.integers(10**6))


KINDS = {
    "diffusion": lambda side, generator: gpucg.gallery.diffusion((side, side)) * generator.uniform(1, 3),
    "plate": lambda side, generator: plate(side) + generator.random() / 10 * scipy.sparse.eye_array(side**2),
    "dense": lambda side, generator: definite(8 * side, condition=1e4, seed=seed_from(generator)),
    "floating": lambda side, generator: neumann(side, side) * generator.uniform(1, 3),
    "kernel": lambda side, generator: gaussian_kernel(8 * side, seed_from(generator)),
    "low rank": lambda side, generator: low_rank(8 * side, seed_from(generator)),
    "underdetermined": lambda side, generator: underdetermined(16 * side, seed_from(generator)),
    "penalised": penalised,
    "held": held,
}


def in_dtype(A, dtype):
    """A complex matrix has its rows and columns turned by phases."""
    if np.dtype(dtype).kind == "c":
        S = scipy.sparse.diags_array(np.exp(1j * noise(A.shape[0])))
        turned = S @ A @ S.conj()
        turned = turned - scipy.sparse.diags_array(1j * turned.diagonal().imag)
        A = scipy.sparse.csr_array(turned) if scipy.sparse.issparse(A) else np.asarray(turned)
    return (scipy.sparse.csr_array(A) if scipy.sparse.issparse(A) else A).astype(dtype)


def consistent_load(A, step, columns, roughness):
    place = np.linspace(0, 1, A.shape[0])[:, None]
    x = np.exp(-(((place - 0.3 - 0.01 * step - 0.1 * np.arange(columns)) / 0.2) ** 2))
    return (A @ (x + roughness * noise(x.shape))).astype(A.dtype)


def rtol_for(dtype):
    return 1e-4 if dtype in ("float32", "complex64") else 1e-8


def assert_does_as_well_as_jacobi(A, b, result, rtol):
    plain = gpucg.solve(A, b, M="jacobi", rtol=MARGIN * rtol, on_failure="ignore")
    is_converged = result.status == Status.CONVERGED
    assert is_converged[plain.status == Status.CONVERGED].all(), result.message
    is_stack = isinstance(A, list) or A.ndim == 3
    norms = (
        np.array(list(map(residual_norms, A, b, result.x))) if is_stack else residual_norms(A, b, result.x)
    )
    assert (norms <= 1.01 * rtol * np.linalg.norm(b.astype(complex), axis=-2))[is_converged].all()


def check_sequence(kind, seed):
    generator = np.random.default_rng(seed)
    dtype = any_of(generator, *DTYPES, "float64")
    side = any_of(generator, 9, 20, 38)
    columns = any_of(generator, 1, 1, 3)
    roughness = any_of(generator, 0.0, 1.0)
    kernels = any_of(generator, "auto", "tuned", "portable" if side < 30 else "auto")
    recycle, M = any_of(generator, (0, "auto"), (8, "auto"), (8, "jacobi"))
    A = in_dtype(KINDS[kind](side, generator), dtype)
    solver = gpucg.Solver(A, M=M, recycle=recycle, kernels=kernels)
    for step in range(10):
        if step % 4 == 3:
            A = in_dtype(KINDS[kind](side, generator), dtype)
            solver.update(A)
        b = consistent_load(A, step, columns, roughness)
        options = {"rtol": rtol_for(dtype), "on_failure": "ignore"}
        assert_does_as_well_as_jacobi(A, b, solver.solve(b, **options), options["rtol"])
    assert_does_as_well_as_jacobi(A, b, gpucg.solve(A, b, **options), options["rtol"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_sequences_of_updates(kind, seed):
    check_sequence(kind, [seed, len(kind)])


def check_stack(seed):
    generator = np.random.default_rng(seed)
    dtype = any_of(generator, *DTYPES)
    count = int(generator.integers(2, 20))
    if any_of(generator, True, False):
        kinds = [any_of(generator, "dense", "kernel", "low rank") for _ in range(count)]
        stack = np.stack([in_dtype(KINDS[kind](12, generator), dtype) for kind in kinds])
    else:
        kinds = [any_of(generator, "diffusion", "floating", "penalised") for _ in range(count)]
        stack = [in_dtype(KINDS[kind](16, generator), dtype) for kind in kinds]
    b = np.stack([consistent_load(A, 0, 2, 1.0) for A in stack])
    options = {"rtol": rtol_for(dtype), "on_failure": "ignore"}
    for result in gpucg.solve(stack, b, **options), gpucg.Solver(stack).solve(b, **options):
        assert_does_as_well_as_jacobi(stack, b, result, options["rtol"])


@pytest.mark.parametrize("seed", range(6))
def test_stacks_whose_members_differ(seed):
    check_stack(seed)


def smooth_load_of_zero_mean(side, step):
    x, y = np.meshgrid(*2 * [np.linspace(-0.5, 0.5, side)])
    bump = np.exp(-20 * ((x - 0.3 * np.cos(step / 20)) ** 2 + (y - 0.3 * np.sin(step / 20)) ** 2))
    return (bump - bump.mean()).ravel()


@pytest.mark.parametrize("M", ["auto", "cholesky", "amg"])
def test_recycling_on_a_floating_body_does_not_drift(M):
    recycling, plain = (gpucg.Solver(neumann(100, 100), M=M, recycle=size) for size in (20, 0))
    for step in range(40):
        b = smooth_load_of_zero_mean(100, step)
        assert abs(recycling.solve(b).x).max() <= 10 * abs(plain.solve(b).x).max()


def test_recycling_while_the_held_rows_change(place):
    generator = np.random.default_rng(0)
    solver = gpucg.Solver(place.put(held(12, generator)), M="jacobi", recycle=8, kernels=place.kernels)
    for step in range(6):
        result = solver.solve(place.put(1 + smooth_load_of_zero_mean(12, step)))
        assert result.converged
        assert "started again" not in result.message
        solver.update(place.put(held(12, generator)))


def test_threads_share_a_recycling_solver_of_a_singular_matrix():
    solver = gpucg.Solver(neumann(40, 40), M="amg", recycle=8)
    with ThreadPoolExecutor(3) as pool:
        results = pool.map(solver.solve, (smooth_load_of_zero_mean(40, step) for step in range(30)))
        assert all(result.converged for result in results)


def test_start_that_recycling_has_spoilt_is_given_up(place, monkeypatch):
    solver = gpucg.Solver(place.put(neumann(8, 8)), M="jacobi", recycle=4, kernels=place.kernels)
    solver.solve(place.put(smooth_load_of_zero_mean(8, 0)))
    start_from_answers = Recycling._start_from_answers

    def drifted(recycling, solution, is_related):
        start_from_answers(recycling, solution, is_related)
        recycling.kernels.assign(solution.x, solution.x.array + 1e13)
        solution.measure()

    monkeypatch.setattr(Recycling, "_start_from_answers", drifted)
    result = solver.solve(place.put(smooth_load_of_zero_mean(8, 1)))
    assert result.converged
    assert "started again without recycling" in result.message
    assert solver._setups.recycler.memory is None


@pytest.fixture
def factor_wins(monkeypatch):
    monkeypatch.setattr("gpucg.linear.system.setup.rungs_above_jacobi", lambda given: [FrontsRung(given)])
    monkeypatch.setattr("gpucg.linear.auto.constants.TRIAL_CALLS", 1e12)


@pytest.mark.usefixtures("factor_wins")
def test_jacobi_solves_the_member_that_the_factor_calls_indefinite(place):
    stack = np.stack([definite(20, seed=seed) for seed in range(3)])
    stack[1, 0, :] = stack[1, :, 0] = 0
    stack[1:, 0, 0] = -1
    b = noise((3, 20, 1))
    b[1, 0] = 0  # So CG never meets the negative direction.
    result = place.solve(stack, b, M="auto")
    assert_array_equal(result.status.ravel(), [0, 0, Status.NOT_POSITIVE_DEFINITE])
    assert result.iterations[0] == 1
    assert result.preconditioner == "cholesky, then jacobi"
    assert "negative pivot in row 0" in result.message
    assert place.solve(stack, b, M="cholesky").status[1] == Status.NOT_POSITIVE_DEFINITE


@pytest.mark.usefixtures("factor_wins")
def test_factor_that_crawls_leaves_jacobi_its_steps(monkeypatch):
    weights = np.logspace(0, -12, 900)[:, None]
    for form in LapackFactor, LevelledFactor:
        monkeypatch.setattr(form, "multiply", lambda _, kernels, v, out: kernels.scale_rows(out, weights, v))
    A, b = gpucg.gallery.poisson((30, 30)), noise(900)
    result = gpucg.solve(A, b, kernels="portable", history=True)
    assert result.iterations == 40 + gpucg.solve(A, b, M="jacobi", kernels="portable").iterations
    assert "started again with jacobi, because cholesky had failed" in result.message
    assert len(result.history) == result.iterations + 1
    assert gpucg.solve(A, b, kernels="portable", maxiter=50, on_failure="ignore").iterations == 50


@pytest.mark.usefixtures("factor_wins")
def test_jacobi_is_not_tried_where_rounding_is_the_limit():
    result = gpucg.solve(plate(30), np.ones(900), rtol=1e-15, on_failure="ignore")
    assert (result.status, result.preconditioner) == (Status.STAGNATED, "cholesky")
