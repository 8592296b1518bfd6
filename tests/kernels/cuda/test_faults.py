"""A family of kernels that fails takes only itself out of use."""

import numpy as np
import pytest

import gpucg
from gpucg.cli import main
from gpucg.kernels.cuda import entrywise, faults, kernels, launching, source, sparse, trust
from tests.support.problems import noise, relative_residual, tridiagonal


@pytest.fixture
def fresh_device(cuda):
    """Forget the self-tests, before and after."""
    caches = trust._functions, sparse._tested_kernels, entrywise._compiled
    for cache in caches:
        cache.cache_clear()
    yield cuda
    faults.FAULTS.clear()
    for cache in caches:
        cache.cache_clear()


def leave_out(monkeypatch, kernel):
    run = launching.Launcher.run
    monkeypatch.setattr(
        launching.Launcher,
        "run",
        lambda self, name, *rest, **more: kernel in name or run(self, name, *rest, **more),
    )


@pytest.mark.parametrize("kernel", ["factorise_small_fronts", "divide_columns", "finish_updates", "pass_up"])
def test_faulty_factor_gives_way_to_its_reference_alone(fresh_device, monkeypatch, kernel):
    leave_out(monkeypatch, kernel)
    A, b = tridiagonal(20), noise(20)
    with pytest.warns(RuntimeWarning, match=r"for factor failed .* differs from NumPy"):
        result = gpucg.solve(A, b, device="cuda", M="cholesky")
    assert (result.backend, result.preconditioner, result.iterations) == ("cuda/tuned", "cholesky", 1)
    assert relative_residual(A, b, result.x) <= 1e-8
    assert not any("solve_forwards" in name for name in fresh_device.launched)
    assert [family for _, family in faults.FAULTS] == ["factor"]


def test_faulty_method_costs_only_the_calls_that_need_it(fresh_device, monkeypatch):
    leave_out(monkeypatch, "pipelined_products")
    A, b = tridiagonal(20), noise((20, 3))
    solver = gpucg.Solver(A, device="cuda", M="cholesky")
    with pytest.warns(RuntimeWarning, match="for pipelined in float64 failed"):
        first = solver.solve(b, method="pipelined")
    results = first, solver.solve(b), solver.solve(b, method="pipelined")
    assert [result.backend for result in results] == ["cuda/portable", "cuda/tuned", "cuda/portable"]
    for result in results:
        assert np.all(result.iterations == 1)
        assert relative_residual(A, b, result.x) <= 1e-8
    with pytest.raises(RuntimeError, match=r"pipelined .* kernels='auto'"):
        gpucg.solve(A, b, device="cuda", method="pipelined", kernels="tuned")


@pytest.mark.parametrize("fault", ["compiler", "kernel", "graph"])
def test_faulty_kernels_give_way_to_the_portable_ones(fresh_device, monkeypatch, fault):
    run, capture = launching.Launcher.run, kernels.CudaKernels.record
    if fault == "compiler":
        monkeypatch.setattr(source, "code", lambda: "#error nvrtc says no")
    elif fault == "graph":
        monkeypatch.setattr(kernels.CudaKernels, "record", lambda self, step: capture(self, lambda: None))
    else:
        monkeypatch.setattr(
            launching.Launcher,
            "run",
            lambda self, name, *rest, **more: "update_iterate" in name or run(self, name, *rest, **more),
        )
    A, b = tridiagonal(20), noise((20, 3))
    with pytest.warns(
        RuntimeWarning, match="nvrtc says no" if fault == "compiler" else "differs from the portable"
    ) as caught:
        result = gpucg.solve(A, b, device="cuda")
    assert caught[0].filename == __file__
    assert result.backend == "cuda/portable"
    assert relative_residual(A, b, result.x) <= 1e-8
    assert gpucg.solve(A, b, device="cuda", M="chebyshev", precision="mixed").converged  # It warns no more.
    with pytest.raises(RuntimeError, match="self-test"):
        gpucg.solve(A, b, device="cuda", kernels="tuned")
    monkeypatch.setattr("gpucg.cli.check._fill_cache", lambda backend: "")
    assert main(["check"]) == 1


@pytest.mark.parametrize("fault", ["row program", "product", "rule"])
def test_faulty_set_up_gives_way_to_the_portable_one(fresh_device, monkeypatch, fault):
    owner, name = {
        "row program": (sparse, "program_source"),
        "product": (source, "product_code"),
        "rule": (entrywise, "module_source"),
    }[fault]
    monkeypatch.setattr(owner, name, lambda *_: "#error nvrtc says no")
    monkeypatch.setattr(sparse, "_compiled", sparse._compiled.__wrapped__)
    monkeypatch.setattr(sparse, "_compiled_product", sparse._compiled_product.__wrapped__)
    A, b = gpucg.gallery.diffusion((14, 14)), noise(196)
    with pytest.warns(RuntimeWarning, match="nvrtc says no"):
        result = gpucg.solve(A, b, device="cuda", M="amg")
    assert (result.backend, result.preconditioner) == ("cuda/tuned", "amg")
    assert relative_residual(A, b, result.x) <= 1e-8


def test_wrong_set_up_kernel_fails_its_self_test(fresh_device, monkeypatch):
    rescale = sparse.CudaSparseKernels.rescale
    monkeypatch.setattr(
        sparse.CudaSparseKernels, "rescale", lambda self, A, left, *rest: rescale(self, A, 2 * left, *rest)
    )
    with pytest.warns(RuntimeWarning, match="rescale differs from its reference"):
        result = gpucg.solve(gpucg.gallery.diffusion((14, 14)), noise(196), device="cuda", M="amg")
    assert (result.converged, result.backend) == (True, "cuda/tuned")


def test_progress_says_once_that_it_is_compiling(fresh_device, capsys):
    for expected in 1, 0:
        gpucg.solve(tridiagonal(20), noise(20), device="cuda", M="jacobi", progress=True)
        assert capsys.readouterr().err.lower().count("compiling") == expected
