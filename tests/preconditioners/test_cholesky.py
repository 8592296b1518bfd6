"""The multifrontal factor in both its forms, and what every factor promises.

One iteration means that it is the inverse of A.
"""

import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import array_api_strict
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status
from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.factor import batched, sharing, tuned
from gpucg.factor.base import Matrices
from gpucg.factor.graph import graph_of
from gpucg.factor.ordering import nested_dissection
from gpucg.factor.tree import tree_of
from gpucg.kernels.host_loops import HostLoops
from gpucg.kernels.select import kernels_for
from gpucg.operators.base import Operator
from gpucg.preconditioners import Cholesky, factorising
from tests.support.problems import (
    definite,
    differing,
    graph_with_hubs,
    noise,
    relative_residual,
    shuffled,
    tridiagonal,
)

pytestmark = pytest.mark.usefixtures("fronts")

DTYPES = ["float64", "float32", "complex128", "complex64"]


def factor_of(solver):
    return solver._setups.made[None].strategy.M.operator


def analysis_of(solver):
    [analysis] = set(solver._setups.made[None].candidates.context.of_pattern.values())
    return analysis


def mesh(dtype="float64", shape=(13, 11)):
    """If it is complex, its rows and columns are turned by random phases."""
    A = gpucg.gallery.diffusion(shape)
    phases = np.exp(1j * noise(A.shape[0])) if np.dtype(dtype).kind == "c" else np.ones(A.shape[0])
    S = scipy.sparse.diags_array(phases)
    return scipy.sparse.csr_array(S @ A @ S.conj()).astype(dtype)


def floating(A):
    return scipy.sparse.csr_array(A - scipy.sparse.diags_array(A.sum(axis=1)))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_is_the_inverse(place, form, dtype):
    A = mesh(dtype) if form == "sparse" else definite(70, dtype)
    b = noise((A.shape[0], 3), dtype)
    result = place.solve(A, b, M="cholesky", rtol=1e-4 if dtype in ("float32", "complex64") else 1e-12)
    assert (result.converged, result.preconditioner, result.x.dtype) == (True, "cholesky", dtype)
    assert_array_equal(result.iterations, 1)


@pytest.mark.parametrize("kernels", ["tuned", "portable"])
@pytest.mark.parametrize("ordering", ["minimum-degree", "nested-dissection"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: scipy.sparse.eye_array(1),
        lambda: scipy.sparse.diags_array(np.arange(1.0, 300)),
        lambda: tridiagonal(400),
        lambda: shuffled(mesh(shape=(9, 10, 11))),
        lambda: graph_with_hubs(900, 2),
        lambda: scipy.sparse.block_diag([mesh(shape=(side, 3)) for side in range(1, 25)]),
        lambda: scipy.sparse.block_array(
            [[scipy.sparse.eye_array(700), np.ones((700, 1))], [np.ones((1, 700)), [[701.0]]]]
        ),
        lambda: scipy.sparse.kron(mesh(), definite(3)),
        lambda: scipy.sparse.csr_array(definite(150)),
    ],
    ids=["one", "diagonal", "chain", "cube", "hubs", "pieces", "arrow", "blocks", "full"],
)
def test_on_graphs_of_every_shape(make, ordering, kernels):
    A = scipy.sparse.csr_array(make())
    b = noise(A.shape[0])
    solver = gpucg.Solver(A, M=Cholesky(ordering), kernels=kernels)
    result = solver.solve(b)
    assert isinstance(factor_of(solver), tuned.TunedFactor) == (kernels == "tuned")
    assert ordering in repr(solver)
    assert result.iterations == 1
    assert relative_residual(A, b, result.x) <= 1e-10


@pytest.mark.parametrize("dtype", DTYPES)
def test_panels_of_every_width_and_height(dtype):
    """The sizes cross a run of lanes, a group of columns, a leaf, and the least product that BLAS gets."""
    for n in [*range(1, 20), 31, 32, 33, 37, 64, 70, 230, 300]:
        A = definite(n, dtype, seed=n)
        two_fronts = scipy.sparse.block_diag([A, A], "lil")
        two_fronts[n - n // 3 : n, n : n + n // 3] = two_fronts[n : n + n // 3, n - n // 3 : n] = 1e-3
        for matrix, dense in (A, A), (two_fronts.tocsr(), two_fronts.toarray()):
            solver = gpucg.Solver(matrix, M="cholesky")
            assert isinstance(factor_of(solver), tuned.TunedFactor)
            b = noise(len(dense), dtype)
            error = np.abs(solver.preconditioner @ b - np.linalg.solve(dense, b)).max()
            assert error < 300 * np.finfo(dtype).eps * np.abs(b).max()


@pytest.mark.parametrize("seed", range(16))
def test_refined_dissection_crossed_with_other_features(monkeypatch, seed):
    generator = np.random.default_rng(seed)
    dtype = DTYPES[seed % 4]
    is_singular = seed % 8 == 4
    count = 1 if is_singular else generator.choice([1, 1, 3])
    monkeypatch.setattr("gpucg.kernels.cpu.vectors.thread_count", lambda: 1 + seed % 3)
    monkeypatch.setattr(sharing, "_WORK_PER_THREAD", 1e4)
    monkeypatch.setattr("gpucg.factor.ordering._DEAR_SEPARATOR", generator.choice([1, 900]))
    A = mesh(dtype, [(25, 21), (9, 8, 7)][generator.integers(2)])
    listed = [floating(A)] if is_singular else differing(A, count)
    solver = gpucg.Solver(
        listed if count > 1 else listed[0],
        M=Cholesky("nested-dissection"),
        kernels="portable" if seed % 5 == 3 else "tuned",
        recycle=2 * (count == 1),
    )
    for scale in 1, 3:
        solver.update([scale * each for each in listed] if count > 1 else scale * listed[0])
        dense = scale * np.stack([each.toarray() for each in listed])
        b = dense @ noise((count, A.shape[0], 1 if seed % 3 else 3), dtype, seed)
        result = solver.solve(b if count > 1 else b[0])
        assert (result.converged, result.preconditioner, result.x.dtype) == (True, "cholesky", dtype)
        assert result.iterations.max() <= 1 + is_singular
        assert relative_residual(dense, b, result.x) < 1000 * np.finfo(dtype).eps


def arrow(leaves, hubs):
    border = noise((leaves, hubs)) / leaves**0.5
    corner = border.T @ border + np.eye(hubs)
    return scipy.sparse.block_array(
        [[scipy.sparse.eye_array(leaves), border], [border.T, corner]], format="csr"
    )


def chain_of_arrows(count, leaves, hubs):
    A = scipy.sparse.block_diag([arrow(leaves, hubs)] * count, "csr")
    corner = scipy.sparse.block_diag([scipy.sparse.csr_array((leaves, leaves)), np.ones((hubs, hubs))])
    return scipy.sparse.csr_array(A + scipy.sparse.kron(tridiagonal(count), corner / hubs))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    "make", [lambda: arrow(20_000, 100), lambda: chain_of_arrows(30, 300, 40)], ids=["arrow", "chain"]
)
def test_waiting_updates_take_memory_like_the_factors(monkeypatch, make, threads):
    monkeypatch.setattr("gpucg.kernels.cpu.vectors.thread_count", lambda: threads)
    A = make()
    solver = gpucg.Solver(A, M=Cholesky("minimum-degree"))
    analysis = analysis_of(solver)
    assert analysis.plan.route.update_size <= 2 * analysis.best.tree.entries
    assert solver.solve(noise(A.shape[0])).iterations == 1


def test_arrow_is_gathered_on_every_kernel_set(place):
    solver = gpucg.Solver(place.put(arrow(500, 40)), M=Cholesky("minimum-degree"), kernels=place.kernels)
    analysis = analysis_of(solver)
    assert (analysis.plan.layout.pivots == 0).any() or place.name == "strict"  # Its A is dense.
    assert_array_equal(solver.solve(place.put(noise((540, 2))), rtol=1e-12).iterations, 1)


def test_batched_form_keeps_to_the_array_api():
    A = mesh("complex128")
    backend = backend_of(array_api_strict.ones(1))
    loops = HostLoops(kernels_for(HOST, "tuned"))
    graph = graph_of(A.indptr, A.indices, loops)
    plan = batched.BatchedPlan(graph, tree_of(graph, nested_dissection(graph, loops), loops), loops)
    parts = A.indptr, A.indices, A.data[:, None], A.diagonal().real[:, None] ** -0.5
    kernels = kernels_for(backend)
    factor, _ = plan.factorise(
        Operator(backend, 143, A.dtype), Matrices(*map(backend.asarray, parts)), A.dtype, kernels
    )
    b = noise((143, 2), A.dtype)
    x = kernels.zeros(143, 2, A.dtype)
    factor.multiply(kernels, kernels.load(b, A.dtype), x)
    assert relative_residual(A, b, backend.to_numpy(x.array)) <= 1e-12


@pytest.mark.parametrize("columns", [1, 5, 16, 37])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("threads", [2, 5])
def test_threads_share_the_tree(monkeypatch, threads, dtype, columns):
    monkeypatch.setattr(sharing, "_WORK_PER_THREAD", 1e4)
    monkeypatch.setattr("gpucg.factor.walking._WORK_PER_CALL", 1e6)
    monkeypatch.setattr("gpucg.kernels.cpu.vectors.thread_count", lambda: threads)
    A = mesh(dtype, (14, 15, 16))
    b = noise((A.shape[0], columns), dtype)
    solver = gpucg.Solver(A, M="cholesky", kernels="tuned")
    result = solver.solve(b, rtol=1e-12)
    assert len(factor_of(solver).panels.part_starts) == threads + 2
    assert_array_equal(result.iterations, 1)
    assert_array_equal(
        gpucg.solve(A, b, M="cholesky", rtol=1e-12).x, gpucg.solve(A, b, M="cholesky", rtol=1e-12).x
    )


@pytest.mark.parametrize("form", ["sparse", "dense"])
@pytest.mark.parametrize(("dtype", "columns"), [("float64", 1), ("complex128", 3)])
def test_stack(place, form, dtype, columns):
    base = mesh(dtype, (5, 6))
    listed = [A * 10.0 ** (number - 2) for number, A in enumerate(differing(base, 5))]
    dense = np.stack([A.toarray() for A in listed])
    stack = (
        place.put(dense)
        if form == "dense"
        else gpucg.SparseStack(listed[0], place.put(np.stack([A.data for A in listed])))
    )
    b = noise((5, 30, columns), dtype)
    b[1] = 0
    result = gpucg.solve(stack, place.put(b), M="cholesky", kernels=place.kernels)
    assert result.iterations.max() == 1
    assert_allclose(place.get(result.x), np.linalg.solve(dense, b), atol=1e-11)


def assert_solves_in_one_step(listed, result, b):
    assert_array_equal(result.iterations, 1)
    assert max(map(relative_residual, listed, b, result.x)) <= 1e-12


def test_threads_share_a_large_stack():
    listed = differing(mesh(shape=(15, 15)), 300)
    b = noise((300, 225, 1))
    assert_solves_in_one_step(listed, gpucg.solve(listed, b, M="cholesky"), b)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_stack_of_every_width(monkeypatch, form, threads):
    monkeypatch.setattr("gpucg.kernels.cpu.vectors.thread_count", lambda: threads)
    matrices = differing(gpucg.gallery.poisson((20, 20) if form == "sparse" else (6, 6)), 33)
    for count in range(1, 34):
        listed = matrices[:count]
        b = noise((count, listed[0].shape[0], 1))
        stack = listed if form == "sparse" else np.stack([A.toarray() for A in listed])
        assert_solves_in_one_step(listed, gpucg.solve(stack, b, M="cholesky", kernels="tuned"), b)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("is_given", [False, True])
def test_semidefinite(place, is_given, dtype):
    A = scipy.sparse.block_diag(
        [floating(gpucg.gallery.poisson(shape)) for shape in ((9, 8), (2, 1), (5, 5))], "csr"
    )
    basis = scipy.sparse.block_diag([np.ones((size, 1)) for size in (72, 2, 25)]).toarray()
    b = (A @ noise(99)).astype(dtype)
    nullspace = place.put(basis.astype(dtype)) if is_given else None
    result = place.solve(A.astype(dtype), b, M="cholesky", nullspace=nullspace)
    assert (result.converged, result.preconditioner) == (True, "cholesky")
    assert result.iterations <= 2
    assert abs(result.x).max() < 100
    if is_given:
        assert_allclose(basis.T @ result.x, 0, atol=1e-4)


def test_indefinite_matrix_gets_its_status_and_row(place):
    A = mesh().tolil()
    A[57, 57] *= -1
    result = place.solve(A.tocsr(), noise((143, 2)) * [1, 0], M="cholesky", on_failure="ignore")
    assert_array_equal(result.status, [Status.NOT_POSITIVE_DEFINITE, Status.CONVERGED])
    assert "negative pivot in row 57." in result.message
    assert_array_equal(result.x, 0)


def test_indefinite_member_costs_a_stack_nothing(place):
    stack = np.stack([definite(20, seed=seed) for seed in range(4)])
    stack[2] -= 3 * np.linalg.eigvalsh(stack[2])[0] * np.eye(20)
    result = place.solve(stack, noise((4, 20, 1)), M="cholesky", on_failure="ignore")
    assert_array_equal(result.status.ravel() == Status.NOT_POSITIVE_DEFINITE, [0, 0, 1, 0])
    assert_array_equal(result.iterations.ravel(), [1, 1, 0, 1])


def test_nan_in_the_matrix_is_a_status(place):
    A = mesh()
    A.data[A.indptr[40] : A.indptr[41]] = np.nan
    result = place.solve(A, noise(143), M="cholesky", check=False, on_failure="ignore")
    assert result.status == Status.NON_FINITE
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("scale", [1e-200, 1e-30, 1e30, 1e200])
def test_scale_does_not_matter(scale):
    S = scipy.sparse.diags_array(10 ** (3 * noise(143)))
    A = scipy.sparse.csr_array(scale * S @ mesh() @ S)
    x = noise(143) / S.diagonal()
    assert_allclose(gpucg.solve(A, A @ x, M="cholesky", kernels="tuned").x, x, rtol=1e-8)


@pytest.mark.parametrize(("condition", "precision"), [(1e2, "float32"), (1e11, "float64")])
def test_single_precision_serves_only_where_it_can(single_pays, condition, precision):
    single_pays(True)
    A = definite(200, condition=condition)
    solver = gpucg.Solver(A, M="cholesky")
    assert f"entries in {precision}" in repr(solver)
    assert solver.solve(A @ noise(200), rtol=1e-12).iterations <= 4


def test_single_precision_that_fails_late_is_replaced(monkeypatch, single_pays):
    single_pays(True)
    monkeypatch.setattr(factorising, "_LEAST_SINGLE_PIVOT", -np.inf)
    A = definite(200, condition=1e11)
    result = gpucg.solve(A, A @ noise(200), M="cholesky", rtol=1e-12)
    assert result.converged
    assert "built again in double precision" in result.message
    assert result.iterations < 50


def test_stops_soon_where_rounding_bars_the_tolerance():
    A = definite(300, condition=1e12)
    b = noise(300)
    result = gpucg.solve(A, b, M="cholesky", on_failure="ignore")
    assert result.status == Status.STAGNATED
    assert result.iterations <= 6
    assert relative_residual(A, b, result.x) <= 3 * relative_residual(A, b, np.linalg.solve(A, b))


def test_update_keeps_the_analysis_only_for_the_same_pattern():
    A = mesh(shape=(30, 30))
    solver = gpucg.Solver(A, M="cholesky")
    rows = factor_of(solver).panels.rows
    for new, is_kept in (A + scipy.sparse.eye_array(900), True), (A @ A, False):
        solver.update(new)
        assert (factor_of(solver).panels.rows is rows) == is_kept
        assert solver.solve(new @ noise(900)).iterations == 1


def test_solver_can_be_pickled_and_shared():
    solver = pickle.loads(pickle.dumps(gpucg.Solver(mesh(shape=(60, 60)), M=Cholesky("nested-dissection"))))
    loads = list(noise((8, 3600)))
    with ThreadPoolExecutor(4) as pool:
        answers = [result.x for result in pool.map(solver.solve, loads)]
    assert_array_equal(answers, [solver.solve(b).x for b in loads])


def test_function_is_refused():
    with pytest.raises(ValueError, match="M is 'cholesky', which needs the entries of A"):
        gpucg.solve(lambda V: V, np.ones(3), M="cholesky")
    with pytest.raises(ValueError, match=r"^ordering is"):
        Cholesky("metis")


def run_python(code):
    return subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_factor_that_cannot_fit_is_refused_with_its_size():
    process = run_python(
        "import gpucg, numpy as np, resource\n"
        "A = gpucg.gallery.poisson((100, 100, 100))\n"
        "resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))\n"
        "gpucg.solve(A, np.ones(10**6), M=gpucg.preconditioners.Cholesky('nested-dissection'))"
    )
    last_line = process.communicate()[1].splitlines()[-1]
    assert last_line.startswith("MemoryError: M is 'cholesky', but the factor of A has")
    assert "MiB, more than is free on cpu" in last_line


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it needs signals")
def test_ctrl_c_ends_a_factorisation():
    process = run_python(
        "import signal, gpucg, numpy as np\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # A background job ignores it.
        "from gpucg.factor import walking\n"
        "call, calls = walking.call, []\n"
        "def announcing(*arguments):\n"
        "    call(*arguments)\n"
        "    calls.append(print('called', flush=True))\n"
        "walking.call = announcing\n"
        "walking._WORK_PER_CALL = 1e8\n"
        "gpucg.solve(gpucg.gallery.poisson((60, 60, 60)), np.ones(60**3), M='cholesky')"
    )
    process.stdout.readline()
    process.send_signal(signal.SIGINT)
    output, errors = process.communicate()
    assert errors.endswith("KeyboardInterrupt\n")
    assert output.count("called") < 50  # The whole takes several hundred.


@pytest.mark.parametrize("name", ["bcsstk01", "lund_a", "nos6", "1138_bus", "mhd1280b", "bcsstk14"])
def test_gpu_reads_only_the_pattern_and_applies_one_graph(cuda, counting, shared_matrix, name):
    A = shared_matrix(name)
    on_device = cuda.put(A)
    with counting() as counts:
        solver = gpucg.Solver(on_device, M="cholesky")
    pattern = A.indptr.nbytes + A.indices.nbytes
    assert pattern <= counts.bytes_to_host < pattern + 0.1 * A.data.nbytes + 500

    b = A @ noise(A.shape[0], A.dtype)
    solver.solve(cuda.put(b))
    solver.solve(cuda.put(b))
    cuda.launched.clear()
    with counting() as counts:
        result = solver.solve(cuda.put(b))
    assert result.iterations == 1
    assert relative_residual(A, b, cuda.get(result.x)) <= 1e-8
    assert counts.graph_launches == 2  # They are CG's start and its step, each with a whole substitution.
    assert sum("product" in name for name in cuda.launched) <= 2  # These recompute the residual.
