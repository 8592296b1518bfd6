"""Every kernel compiles with NVRTC for every architecture, and none spills registers."""

import importlib
import itertools

import pytest

import gpucg
from gpucg.backends import cupy_reductions
from gpucg.kernels import elementwise, selftest, sparse_selftest
from gpucg.kernels.cuda import entrywise, source, sparse, trust
from gpucg.kernels.rowwise import programs
from tests.support import nvrtc12, places
from tests.support.gpu_costs import Compilation, compiled_for, options_for, spilled_bytes

places.require_gpu()
pytestmark = pytest.mark.gpu

ARCHITECTURES = [pytest.param(sm, marks=pytest.mark.slow) for sm in (60, 75, 80, 90, 100, 120)]


def assert_compiles(architecture, code, options=(), names=()):
    compilation = Compilation(code, options, tuple(names))
    if architecture < 75:
        log = nvrtc12.compile_log(code, options_for(architecture, compilation), names)
    else:
        log, _ = compiled_for(architecture, compilation)
    assert log.count("Compiling entry function") >= max(len(names), 1)
    assert set(spilled_bytes(log)) == {0}


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_kernels_of_the_iterations(architecture):
    assert_compiles(architecture, source.code(), source.OPTIONS, source.instances())


def test_pascals_sparse_product_is_right(cuda, monkeypatch):
    code = source.product_code()
    assert code.count("#if __CUDA_ARCH__ >= 700") == 1
    monkeypatch.setattr(source, "product_code", lambda: code.replace("#if __CUDA_ARCH__ >= 700", "#if 0"))
    monkeypatch.setattr(sparse, "_compiled_product", sparse._compiled_product.__wrapped__)
    sparse_selftest.compare_with_reference(sparse.CudaSparseKernels(cuda.backend), "product")


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_sparse_products_reductions_and_entrywise_rules(architecture):
    pairs = itertools.product(source.DTYPES[1::2], source.INDEX_DTYPES)  # A set-up is in double precision.
    names = dict.fromkeys(name for pair in pairs for name in sparse.product_names(*pair))
    assert_compiles(architecture, source.product_code(), source.UNFUSED_OPTIONS, names)
    assert_compiles(architecture, cupy_reductions.code())
    importlib.import_module("gpucg.preconditioners.multigrid.formulas")
    for module in elementwise.RULES:
        assert_compiles(architecture, entrywise.module_source(module), source.UNFUSED_OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_row_programs(cuda, monkeypatch, architecture):
    """Each is compiled for the types that the self-tests give it."""
    used = set()
    compiled = sparse._compiled

    def noted(backend, program, types):
        used.add((program, types))
        return compiled(backend, program, types)

    monkeypatch.setattr(sparse, "_compiled", noted)
    for kernel in sparse_selftest.KERNEL_OF.values():
        sparse_selftest.compare_with_reference(sparse.CudaSparseKernels(cuda.backend), kernel)
    selftest._larger_products(trust.trusted_kernels(cuda.backend, "tuned"))
    monkeypatch.setattr(sparse, "_WIDEST", 0)  # Products that are too wide for a warp's table go by rows.
    gpucg.Solver(gpucg.gallery.poisson((30, 30)), device="cuda", M="amg")
    on_cpu_alone = {"mark_diagonals"}
    every = {
        name
        for name, value in vars(programs).items()
        if getattr(value, "__module__", "") == programs.__name__
    }
    assert {program for program, _ in used} == every - on_cpu_alone
    for program, types in used:
        assert_compiles(
            architecture, sparse.program_source(program, types), source.UNFUSED_OPTIONS, [program]
        )
