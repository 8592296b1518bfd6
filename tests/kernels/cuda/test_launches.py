"""What an iteration costs on a GPU, where data goes, and the safety net."""

import dataclasses
import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.backends.cupy import CudaBackend
from gpucg.cli import main
from tests.support import places
from tests.support.problems import noise, relative_residual, tridiagonal, wiggle
from tests.support.sectors import product_loads


@pytest.fixture
def cost_of_iterations(cuda, counting):
    """What the iterations from `first` to `last` add to the counts, and how many arrays they make."""

    def measure(A, b, first, last, method="cg", **options):
        cupy, solver, b, costs = cuda.backend.cupy, gpucg.Solver(cuda.put(A), **options), cuda.put(b), []
        arrays, allocate = [], cupy.cuda.get_allocator()
        for limit in (last, first, last):
            arrays.clear()
            with (
                counting() as counts,
                cupy.cuda.using_allocator(lambda size: arrays.append(size) or allocate(size)),
            ):
                result = solver.solve(b, maxiter=limit, rtol=0, method=method, on_failure="ignore")
            assert_array_equal(result.iterations, limit)
            assert result.method == method
            costs.append(Counter(dataclasses.asdict(counts) | {"allocations": len(arrays)}))
        return costs[2] - costs[1]

    return measure


@pytest.mark.parametrize("k", [1, 5])
def test_iteration_is_three_kernels_no_allocation_and_a_read_in_sixteen(cost_of_iterations, k):
    cost = cost_of_iterations(tridiagonal(150), noise((150, k)), 32, 96, M="jacobi")
    reads = {"synchronizations": 4, "copies_and_fills": 4, "bytes_to_host": 4 * 80 * k}
    assert cost == {"graph_kernels": 3 * 64, "graph_launches": 4} | reads


@pytest.mark.parametrize(("method", "kernels"), [("pipelined", 10), ("block", 11)])
def test_other_methods_are_replayed_in_a_few_kernels(cost_of_iterations, method, kernels):
    cost = cost_of_iterations(tridiagonal(300), noise((300, 3)), 32, 48, method, M="jacobi")
    assert (cost["graph_kernels"], cost["graph_launches"], cost["synchronizations"]) == (16 * kernels, 1, 1)
    assert not cost.keys() & {"kernel_launches", "library_calls", "allocations"}


@pytest.mark.parametrize("M", ["block-jacobi", "chebyshev", "fsai"])
def test_sparse_preconditioners_are_replayed_without_allocating(cost_of_iterations, M):
    cost = cost_of_iterations(gpucg.gallery.diffusion(400), wiggle(400), 32, 48, M=M)
    assert not cost.keys() & {"kernel_launches", "allocations"}
    assert cost["synchronizations"] == cost["graph_launches"] == 1


@pytest.mark.parametrize("k", [1, 3])
def test_second_multigrid_solve_is_a_graph_an_iteration_and_stops_soon(cuda, counting, k):
    A, b = gpucg.gallery.diffusion((40, 40)), noise((1600, k))
    solver, on_cpu = gpucg.Solver(cuda.put(A), M="amg"), gpucg.Solver(A, M="amg")
    first = solver.solve(cuda.put(b))
    for rtol in 1e-2, 1e-4, 1e-8:
        cuda.launched.clear()
        with counting() as counts:
            result = solver.solve(cuda.put(b), rtol=rtol)
        assert_array_equal(result.iterations, on_cpu.solve(b, rtol=rtol).iterations)
        assert 1 <= counts.graph_launches - result.iterations.max() <= 2  # One of them is the start.
        assert counts.kernel_launches <= 8  # These are for the two tests of success.
    assert not any("update_iterate" in name for name in cuda.launched)  # So nothing was captured again.
    assert_array_equal(cuda.get(result.x), cuda.get(first.x))


def test_kept_graphs_serve_other_streams_and_give_way_to_other_shapes(cuda):
    A = tridiagonal(40)
    solver, answers = gpucg.Solver(cuda.put(A), M="fsai"), []
    with places.checking_races(cuda):
        for seed, k in enumerate((2, 2, 3, 3, 2)):
            with cuda.backend.cupy.cuda.Stream(non_blocking=True):
                answers.append((b := noise((40, k), seed=seed), solver.solve(cuda.put(b)).x))
    assert max(relative_residual(A, b, cuda.get(x)) for b, x in answers) <= 1e-8


@pytest.mark.parametrize(("k", "widest"), [(1, 8), (3, 8), (16, 16)])
def test_product_with_a_stencil_uses_the_sectors_that_it_loads(counting, k, widest):
    loads = product_loads(gpucg.gallery.diffusion((15, 15, 15)), k)
    assert loads.efficiency >= 0.8
    assert loads.widest == widest


def test_dense_product_is_followed_by_fused_kernels(cost_of_iterations):
    cost = cost_of_iterations(tridiagonal(150).toarray(), wiggle(150), 32, 96, M="jacobi")
    assert (cost["kernel_launches"], cost["library_calls"]) == (3 * 64, 64)
    assert (cost["allocations"], cost["synchronizations"]) == (64, 4)


def test_real_matrix_has_exact_counts_and_no_vector_reaches_the_host(cuda, counting, shared_matrix):
    A = shared_matrix("gr_30_30")
    b = np.column_stack([A @ noise(900), np.ones(900), np.zeros(900)])
    with counting() as counts:
        result = gpucg.solve(cuda.put(A), cuda.put(b), M="jacobi")
    assert counts.bytes_to_host < 8 * 900 / 2
    assert result.backend == "cuda/tuned"
    assert_array_equal(result.iterations, gpucg.solve(A, b, M="jacobi").iterations)
    assert relative_residual(A, b[:, :2], cuda.get(result.x)[:, :2]) <= 1e-8


def test_bits_do_not_depend_on_the_schedule(cuda):
    answers = []
    for schedule in range(3):
        with places.checking_races(cuda, schedule):
            answers.append(cuda.solve(tridiagonal(300), noise((300, 3)), maxiter=5).x)
    assert_array_equal(answers[1:], answers[:-1])


def test_host_data_moves_once_and_comes_back(counting):
    A, b = tridiagonal(400), wiggle(400)
    solver = gpucg.Solver(A, M="jacobi", device="auto")
    with counting() as counts:
        result = solver.solve(b)
    assert isinstance(result.x, np.ndarray)
    assert result.backend == "cuda/tuned"
    assert b.nbytes <= counts.bytes_to_device < 1.1 * b.nbytes


def test_nothing_is_copied_between_devices_unasked(cuda):
    A, b = tridiagonal(4), wiggle(4)
    with pytest.raises(ValueError, match="b is on cpu but the solve runs on cuda:0"):
        gpucg.solve(cuda.put(A), b)
    with pytest.raises(ValueError, match="LinearOperator for cpu"):
        gpucg.solve(scipy.sparse.linalg.aslinearoperator(A), b, device="cuda")
    result = gpucg.solve(cuda.put(A), cuda.put(b), device="cpu")
    assert result.backend.startswith("cpu")
    assert_allclose(A @ cuda.get(result.x), b)


def test_environment_keeps_auto_on_the_cpu(cuda, monkeypatch):
    assert gpucg.get_backend().name == "cuda"
    monkeypatch.setenv("GPUCG_DEVICE", "cpu")
    assert gpucg.get_backend().name == "cpu"


@pytest.mark.slow
def test_check_command_uses_each_device(cuda, capsys):
    assert main(["check"]) == 0
    report = capsys.readouterr().out
    gpus = cuda.backend.cupy.cuda.runtime.getDeviceCount()
    assert report.count(" ok ") == 6 * (1 + gpus) + 1  # The last is the cache's.
    assert (report.count("cpu/tuned"), report.count("cuda/tuned")) == (5, 5 * gpus)
    for fact in (f"cupy {cuda.backend.cupy.__version__}", cuda.backend.model, "driver", "compute capability"):
        assert fact in report


def test_check_command_reports_a_crash_and_goes_on(cuda, capsys, monkeypatch):
    monkeypatch.setattr("gpucg.cli.check._fill_cache", lambda backend: "")
    monkeypatch.setattr(CudaBackend, "csr_of", lambda *_: 1 / 0)
    assert main(["check"]) == 1
    report = capsys.readouterr().out
    assert "ZeroDivisionError" in report
    assert report.count(" FAILED ") == 3 * cuda.backend.cupy.cuda.runtime.getDeviceCount()


def test_without_cupy_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.delenv("GPUCG_DEVICE")
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert gpucg.get_backend("auto").name == "cpu"
    with pytest.raises(RuntimeError, match=r"CuPy.*gpucg\[cuda13\]"):
        gpucg.get_backend("cuda")


def test_real_cupy_without_a_device_falls_back_or_explains():
    places.require_gpu()
    code = "import gpucg; print(gpucg.get_backend().name); gpucg.get_backend('cuda')"
    bare = os.environ | {"CUDA_VISIBLE_DEVICES": "", "PYTHONPATH": "", "GPUCG_DEVICE": ""}
    run = subprocess.run([sys.executable, "-c", code], env=bare, capture_output=True, text=True)
    assert run.stdout == "cpu\n"
    assert "nvidia-smi" in run.stderr.splitlines()[-1]
