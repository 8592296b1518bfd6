"""The real launch code on the CuPy double: what an iteration costs, where data goes, and the safety net."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.cli import main
from tests import places
from tests.problems import noise, relative_residual, tridiagonal, wiggle


def cost_of_iterations(cuda, A, b, first, last, **options):
    """What the iterations from `first` to `last` add to the counts."""
    solver, b, counts = gpucg.Solver(cuda.put(A), **options), cuda.put(b), []
    for limit in (1, first, last):
        cuda.machine.counts.clear()
        assert_array_equal(solver.solve(b, maxiter=limit, rtol=0, on_failure="ignore").iterations, limit)
        counts.append(cuda.machine.counts.copy())
    return counts[2] - counts[1]


@pytest.fixture
def fresh_device(cuda):
    """Forget the self-test, before and after."""
    from gpucg.backends.cuda import backend

    backend._backend.cache_clear()
    yield cuda
    backend._backend.cache_clear()


@pytest.mark.parametrize("k", [1, 5])
def test_iteration_is_three_launches_no_allocation_and_a_read_in_sixteen(cuda, k):
    cost = cost_of_iterations(cuda, tridiagonal(150), noise((150, k)), 32, 96, M="jacobi")
    assert cost == {"launches": 3 * 64, "host reads": 4, "graph launches": 4}


@pytest.mark.parametrize("M", ["block-jacobi", "chebyshev", "fsai"])
def test_sparse_preconditioners_are_replayed_without_allocating(cuda, M):
    cost = cost_of_iterations(cuda, gpucg.gallery.diffusion(400), wiggle(400), 16, 32, M=M)
    assert cost.keys() == {"launches", "host reads", "graph launches"}
    assert cost["host reads"] == 1


def test_dense_product_is_followed_by_fused_kernels(cuda):
    cost = cost_of_iterations(cuda, tridiagonal(150).toarray(), wiggle(150), 32, 96, M="jacobi")
    assert cost == {"launches": 4 * 64, "allocations": 64, "host reads": 4}


def test_real_matrix_has_exact_counts_and_no_vector_reaches_the_host(cuda, shared_matrix):
    A = shared_matrix("gr_30_30")
    b = np.column_stack([A @ noise(900), np.ones(900), np.zeros(900)])
    result = gpucg.solve(cuda.put(A), cuda.put(b))
    assert max(cuda.machine.read_sizes) <= 30
    assert result.backend == "cuda/tuned"
    assert_array_equal(result.iterations, gpucg.solve(A, b).iterations)
    assert relative_residual(A, b[:, :2], cuda.get(result.x)[:, :2]) <= 1e-8


def test_bits_do_not_depend_on_the_schedule(cuda):
    answers = []
    for schedule in range(3):
        cuda.machine.schedule, cuda.machine.checked = schedule, True
        answers.append(cuda.solve(tridiagonal(300), noise((300, 3)), maxiter=5).x)
    assert_array_equal(answers[1:], answers[:-1])


def test_host_data_moves_once_and_comes_back(cuda):
    A, b = tridiagonal(40), wiggle(40)
    solver = gpucg.Solver(A, device="auto")
    cuda.machine.counts.clear()
    result = solver.solve(b)
    assert isinstance(result.x, np.ndarray)
    assert result.backend == "cuda/tuned"
    assert cuda.machine.counts["uploads"] == 2  # b and the scalars.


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


def test_arrays_choose_their_device(cuda):
    second = gpucg.get_backend("cuda:1")
    result = gpucg.solve(second.asarray(tridiagonal(30)), second.asarray(noise((2, 30, 2))))
    assert (result.converged, result.x.device.id) == (True, 1)
    assert cuda.backend.cupy.cuda.Device().id == 0
    with pytest.raises(RuntimeError, match="cuda:2 does not exist"):
        gpucg.get_backend("cuda:2")


def test_all_work_goes_to_the_callers_stream(cuda):
    with cuda.backend.cupy.cuda.Stream(non_blocking=True) as stream:
        cuda.solve(tridiagonal(40), wiggle(40))
    assert cuda.machine.counts["graph launches"]
    assert cuda.machine.streams_used == {stream}


def test_wide_b_is_solved_in_chunks(cuda):
    A, b = tridiagonal(500) + 20 * scipy.sparse.eye_array(500), noise((500, 40))
    cuda.machine.capacity = 2 * b.nbytes
    assert relative_residual(A, b, gpucg.solve(A, b, device="cuda").x) <= 1e-8


def test_large_matrix_is_told_how_much_is_needed(cuda):
    cuda.machine.capacity = 2**20
    with pytest.raises(MemoryError, match=r"A needs 2\.0 MiB on cuda:0, but 1\.0 MiB are free"):
        gpucg.Solver(np.eye(512), device="cuda")


@pytest.mark.parametrize("fault", ["compiler", "kernel", "graph"])
def test_faulty_kernels_give_way_to_the_portable_ones(fresh_device, monkeypatch, fault):
    from tests.cuda import double

    def refuse(module, name):
        raise RuntimeError("nvrtc says no")

    launch = double.RawKernel.__call__
    if fault == "compiler":
        monkeypatch.setattr(double.RawModule, "get_function", refuse)
    elif fault == "graph":
        monkeypatch.setattr(double.device.Graph, "launch", lambda graph, stream: None)
    else:
        monkeypatch.setattr(
            double.RawKernel, "__call__", lambda self, *rest: "advance" in self.name or launch(self, *rest)
        )
    A, b = tridiagonal(20), noise((20, 3))
    with pytest.warns(
        RuntimeWarning, match="nvrtc says no" if fault == "compiler" else "differs from the portable"
    ):
        result = gpucg.solve(A, b, device="cuda")
    assert result.backend == "cuda/portable"
    assert relative_residual(A, b, result.x) <= 1e-8
    assert gpucg.solve(
        A, b, device="cuda", M="chebyshev", precision="mixed"
    ).converged  # With no second warning.
    with pytest.raises(RuntimeError, match="self-test"):
        gpucg.solve(A, b, device="cuda", kernels="tuned")
    assert main(["check"]) == 1


def test_check_command_reports_each_device(cuda, capsys):
    assert main(["check"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines() if line.endswith("passed")] == [
        "cpu",
        "cuda:0",
        "cuda:1",
    ]


def test_double_refuses_what_cupy_would(cuda):
    array, cupy = cuda.put(np.ones(3)), cuda.backend.cupy
    for misuse in (lambda: np.asarray(array), lambda: array + np.ones(3), lambda: cupy.sum(array, initial=0)):
        with pytest.raises(TypeError):
            misuse()
    assert not hasattr(cupy, "matvec")


def test_without_cupy_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert gpucg.get_backend("auto").name == "cpu"
    with pytest.raises(RuntimeError, match=r"CuPy.*gpucg\[cuda13\]"):
        gpucg.get_backend("cuda")


def test_real_cupy_without_a_device_falls_back_or_explains():
    places.require_cupy_wheel()
    code = (
        "import os; os.environ['CUDA_VISIBLE_DEVICES'] = ''\n"
        "import gpucg; print(gpucg.get_backend().name); gpucg.get_backend('cuda')"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout == "cpu\n"
    assert "nvidia-smi" in run.stderr.splitlines()[-1]
