"""The factor on a GPU: its answers, its races, and what it costs."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.backends.base import Speeds
from gpucg.backends.cupy import speeds_of
from gpucg.factor import size
from gpucg.kernels.costs import GPU, on_gpu
from gpucg.kernels.cuda import schedule
from tests.support import gpu_costs, places
from tests.support.problems import noise, relative_residual

places.require_gpu()
pytestmark = pytest.mark.usefixtures("cuda")

DTYPES = (
    "float64",
    *(pytest.param(name, marks=pytest.mark.slow) for name in ("float32", "complex64", "complex128")),
)


def ran(place, kernel):
    return any(name.startswith(kernel) for name in place.launched)


def dense_matrices(shape, dtype="float64", rank=None):
    root = noise((*shape, rank or 2 * shape[-1]), dtype)
    product = root @ root.conj().mT
    return (product + product.conj().mT) / 2


def laplacian(generator, n, dtype):
    """That of a random graph with a clique, turned by phases. It is singular, and has fronts of all sizes."""
    clique = generator.choice(n, generator.integers(2, 45), replace=False)
    weights = np.eye(n, k=1) + (generator.random((n, n)) < 1.5 / n) * generator.random((n, n))
    weights[np.ix_(clique, clique)] += 0.1
    weights += weights.T
    phases = np.exp(2j * np.pi * generator.random(n)) if np.dtype(dtype).kind == "c" else np.ones(n)
    turned = phases[:, None] * (np.diag(weights.sum(axis=1)) - weights) * phases.conj()
    return (turned + turned.conj().T) / 2


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))]
)
@pytest.mark.parametrize("dtype", DTYPES)
def test_random_systems_against_dense_algebra(cuda, monkeypatch, dtype, seed):
    generator = np.random.default_rng(seed)
    monkeypatch.setattr(schedule, "_TALLEST_SMALL_FRONT", (12, 192, 0)[seed % 3])
    n, width, count = generator.integers(50, 110), generator.choice([1, 3, 34]), (0, 3)[seed % 2]
    is_dense, is_singular = seed % 4 == 3, seed in (2, 5) and dtype in ("float64", "complex128")
    base = laplacian(generator, n, dtype)
    pattern = scipy.sparse.csr_array(base)

    def matrices():
        shifts = generator.uniform(0.5, 2, (max(count, 1), 1, 1))
        dense = (shifts * base if is_singular else base + shifts * np.eye(n)).astype(dtype)
        if not count:
            return dense[0], cuda.put(scipy.sparse.csr_array(dense[0]))
        sparse = gpucg.SparseStack(pattern, cuda.put(dense[:, *pattern.nonzero()]))
        return dense, cuda.put(dense) if is_dense else sparse

    dense, A = matrices()
    solver = gpucg.Solver(A, M="cholesky", recycle=0 if count else 2)
    for vector_dtype in dtype, "complex128" if seed in (4, 7) else dtype:
        dense, A = matrices()
        loads = [(dense @ noise((n, width), vector_dtype, seed=seed + each)) for each in range(2)]
        solver.update(A)
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(solver.solve, map(cuda.put, loads)))
        for b, result in zip(loads, results, strict=True):
            assert (result.converged, result.backend) == (True, "cuda/tuned")
            assert result.iterations.max() <= (1 if dtype == vector_dtype else 2)
            assert_allclose(dense @ cuda.get(result.x), b, atol=1e3 * np.finfo(dtype).eps * np.abs(b).max())
    assert ran(cuda, "solve_backwards")
    assert ran(cuda, "update_columns" if seed % 3 != 1 or (n > 76 and is_dense) else "factorise_small_fronts")


def test_no_kernel_races_and_the_bits_repeat(cuda, monkeypatch):
    monkeypatch.setattr(schedule, "_TALLEST_SMALL_FRONT", 40)
    A = gpucg.gallery.diffusion((7, 7, 7))
    stack = gpucg.SparseStack(A[:49, :49], cuda.put(np.outer([1.0, 2.0], A[:49, :49].data)))
    for system in A, stack:
        b = noise((system.shape[-1], 2))
        answers = []
        for order in range(3):
            with places.checking_races(cuda, order):
                answers.append(cuda.solve(system, b, M="cholesky"))
        assert all(result.converged and result.iterations.max() == 1 for result in answers)
        assert_array_equal([result.x for result in answers[1:]], [result.x for result in answers[:-1]])
    assert all(
        ran(cuda, kernel) for kernel in ("factorise_small", "divide_columns", "finish_updates", "pass_up")
    )


def test_update_replays_one_graph_and_leaves_the_old_factor_whole(cuda, counting):
    A, b = gpucg.gallery.diffusion((12, 12, 11)), noise(1584)
    solver = gpucg.Solver(cuda.put(A), M="cholesky")
    earlier = solver._setups
    doubled = cuda.put(2 * A)
    cuda.launched.clear()
    with counting() as counts:
        solver.update(doubled)
    assert counts.graph_launches == 1 < counts.graph_kernels
    assert not ran(cuda, "update_columns")  # So nothing was captured again.
    assert counts.launches <= 100
    assert counts.synchronizations <= 20
    assert counts.bytes_to_device < 1000
    for matrix, setups in (2 * A, solver._setups), (A, earlier):
        solver._setups = setups
        result = solver.solve(cuda.put(b))
        assert result.iterations == 1
        assert relative_residual(matrix, b, cuda.get(result.x)) <= 1e-12


@pytest.mark.parametrize("dtype", DTYPES)
def test_large_dense_matrix_goes_to_potrf_unless_a_pivot_is_null(cuda, monkeypatch, dtype):
    monkeypatch.setattr(size, "_LEAST_FOR_POTRF", 80)
    A = dense_matrices((80,), dtype)
    for vector_dtype in dtype, np.promote_types(dtype, np.complex64):
        x = noise((80, 3), vector_dtype)
        result = cuda.solve(A, A @ x, M="cholesky")
        assert result.iterations.max() == 1
        assert_allclose(result.x, x, atol=1e3 * np.finfo(dtype).eps)
    assert ran(cuda, "assemble_fronts")
    assert not ran(cuda, "update_columns")

    A[5] = A[:, 5] = 0
    assert cuda.solve(A, A @ noise(80, dtype), M="cholesky").converged
    assert ran(cuda, "update_columns")
    A[5, 5] = -1
    assert cuda.solve(A, noise(80, dtype), M="cholesky").status == gpucg.Status.NOT_POSITIVE_DEFINITE


@pytest.mark.parametrize("shape", [(520,), (40, 48), (2, 130)])
def test_dense_solve_takes_few_launches_and_little_memory(cuda, counting, shape):
    A, b = cuda.put(dense_matrices(shape)), cuda.put(noise((*shape, 1)))
    gpucg.solve(A, b, M="cholesky")  # This one runs the self-tests.
    with gpu_costs.own_pool() as use, counting() as counts:
        assert gpucg.solve(A, b, M="cholesky").iterations.max() == 1
    assert counts.launches <= 80
    assert (counts.graph_kernels == 1) == (shape == (40, 48))  # Each of those matrices has one block.
    assert use.peak + A.nbytes <= 2.5 * A.nbytes


@pytest.mark.parametrize("shape", [(40,), (3, 40)])
def test_asymmetry_of_a_dense_matrix_is_found_by_one_kernel(cuda, shape):
    A = dense_matrices(shape)
    A.reshape(-1, 40, 40)[-1, 38, 2] += 0.01
    with pytest.raises(ValueError, match="not symmetric"):
        cuda.solve(A, noise(40))
    assert ran(cuda, "compare_dense_mirrors")


def test_small_sparse_matrices_take_a_block_each(cuda, counting):
    A = gpucg.gallery.diffusion((9, 9))
    stack = gpucg.SparseStack(A, cuda.put(np.outer(np.arange(1.0, 7), A.data)))
    b = cuda.put(noise((6, 81, 1)))
    with counting() as counts:
        assert gpucg.solve(stack, b, M="cholesky").iterations.max() == 1
    assert counts.graph_kernels == 1
    assert counts.launches <= 80


@pytest.mark.parametrize("kind", gpu_costs.FACTORISED)
def test_memory_asked_for_is_a_little_above_the_peak(cuda, kind):
    asked, peak, entries = gpu_costs.memory_of_factor(gpu_costs.FACTORISED[kind]())
    assert 1 <= asked / peak <= 1.25
    assert peak / entries <= 20


def test_single_precision_factor_is_stored_so(cuda, single_pays):
    single_pays(True)
    A, b = gpucg.gallery.diffusion((20, 20)), noise(400)
    solver = gpucg.Solver(cuda.put(A), M="cholesky")
    assert solver._setups.made[None].strategy.M.operator.panels.values.dtype == np.float32
    assert relative_residual(A, b, cuda.get(solver.solve(cuda.put(b)).x)) <= 1e-8


def test_forecast_of_kernels_is_near_their_count():
    analysis = gpu_costs.analysis_for_gpu(gpucg.gallery.poisson((24, 24, 24)))
    assert 0.7 < analysis.size.kernels / len(analysis.plan.schedule.launches) < 1.4


def test_costs_follow_the_data_sheets():
    names = "MemoryClockRate", "GlobalMemoryBusWidth", "ClockRate", "SingleToDoublePrecisionPerfRatio"
    sheets = {  # With the GB/s and the double-precision Gflop/s that NVIDIA states.
        "A100": ((1_215_000, 5120, 1_410_000, 2), 108, (8, 0), 1555, 9700),
        "T4": ((5_001_000, 256, 1_590_000, 32), 40, (7, 5), 320, 254),
        "RTX 4090": ((10_501_000, 384, 2_520_000, 64), 128, (8, 9), 1008, 1290),
    }
    costs = {}
    for model, (figures, processors, capability, bandwidth, flops) in sheets.items():
        speeds = speeds_of(dict(zip(names, figures, strict=True), MultiProcessorCount=processors), capability)
        assert_allclose([speeds.bandwidth / 1e9, speeds.double_flops / 1e9], [bandwidth, flops], rtol=0.01)
        costs[model] = on_gpu(speeds)
    assert_allclose(costs["A100"], GPU, rtol=0.05)
    assert costs["T4"].single_gain == 32
    assert on_gpu(speeds_of({"ClockRate": 1}, (8, 0))) == GPU


def test_slow_double_precision_makes_the_ladder_ask_more(cuda, monkeypatch):
    A, b = gpucg.gallery.diffusion((12, 12, 12)), noise(1728)
    quotes = []
    for speeds in Speeds(1.5e12, 2e13, 1e13), Speeds(1.5e12, 2e13, 1e12):
        monkeypatch.setattr(cuda.backend, "speeds", speeds)
        decision = gpucg.Solver(cuda.put(A)).solve(cuda.put(b))._decisions[0]
        quotes += [expected for name, _, expected in decision.quotes if "cholesky" in name]
    assert quotes[0] < quotes[1]
