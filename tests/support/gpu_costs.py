"""What a first solve and a set-up would cost on a GPU, as far as that can be counted without one."""

import contextlib
import gc
import re
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import gpucg

A100_PROCESSORS = 108
LARGE_GRID = 4_000_000


class Compilation(NamedTuple):
    code: str
    options: tuple
    names: tuple

    @property
    def uses_cub(self):
        return "cub/" in self.code


def kernel_matrix(n):
    points = np.linspace(0, 1, n)
    return np.exp(-50 * (points[:, None] - points) ** 2) + 0.01 * np.eye(n)


def dense_stack(count, n):
    return np.linspace(1, 2, count)[:, None, None] * kernel_matrix(n)


def sparse_stack(count, A):
    return gpucg.SparseStack(A, gpucg.get_backend("cuda").asarray(np.outer(np.linspace(1, 2, count), A.data)))


def _on_gpu(A):
    return A if isinstance(A, gpucg.SparseStack) else gpucg.get_backend("cuda").asarray(A)


FIRST_SOLVES = {
    "multigrid": lambda: [(gpucg.gallery.diffusion((24, 24, 24)), "amg")],
    "factor": lambda: [(gpucg.gallery.diffusion((60, 60)), "cholesky")],
    "the rest": lambda: [
        (_on_gpu(gpucg.gallery.diffusion((20, 20))).tocoo(), "auto"),
        (gpucg.gallery.poisson((9, 9)).astype(np.float32), "cholesky"),
        *((kernel_matrix(1500), M) for M in ("auto", "nystrom", "cholesky")),
        (dense_stack(5, 30), "auto"),
        (sparse_stack(5, gpucg.gallery.diffusion((9, 9))), "auto"),
    ],
}
FACTORISED = {
    "a grid": lambda: gpucg.gallery.diffusion((70, 70)),
    "a dense matrix": lambda: kernel_matrix(520),
    "a dense stack": lambda: dense_stack(40, 48),
    "a sparse stack": lambda: sparse_stack(12, gpucg.gallery.diffusion((20, 20))),
}


def compilations_of_first_solve(kind="multigrid"):
    """All that CuPy compiles or loads for these solves. The process must not have used the GPU yet."""
    from cupy.cuda import compiler

    with mock.patch.object(
        compiler, "_compile_module_with_cache", wraps=compiler._compile_module_with_cache
    ) as spy:
        for A, M in FIRST_SOLVES[kind]():
            result = gpucg.solve(_on_gpu(A), _on_gpu(np.ones(A.shape[-1], A.dtype)), M=M)
            assert result.converged
            assert result.backend == "cuda/tuned"
    return [
        Compilation(
            call.args[0],
            tuple(call.args[1] if len(call.args) > 1 else call.kwargs.get("options", ())),
            tuple(call.kwargs.get("name_expressions") or ()),
        )
        for call in spy.call_args_list
    ]


def options_for(architecture, compilation):
    import cupy

    include = Path(cupy.__file__).parent / "_core/include"
    folders = [include, *(include / "cupy/_cccl" / part for part in ("cub", "thrust", "libcudacxx"))]
    added_by_cupy = [
        *(f"-I{folder}" for folder in folders),
        "-ftz=true",
        "--device-as-default-execution-space",
    ]
    options = [*compilation.options, *added_by_cupy, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    return list(dict.fromkeys(options))


def compiled_for(architecture, compilation):
    """NVRTC's log, and the processor seconds that it took to make machine code."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(compilation.code, "gpucg.cu", [], [])
    for name in compilation.names:
        nvrtc.addNameExpression(program, name)
    start = time.process_time()
    try:
        nvrtc.compileProgram(program, options_for(architecture, compilation))
    except nvrtc.NVRTCError:
        raise AssertionError(nvrtc.getProgramLog(program)) from None
    seconds = time.process_time() - start
    assert nvrtc.getCUBIN(program)
    return nvrtc.getProgramLog(program), seconds


def spilled_bytes(log):
    return [int(count) for count in re.findall(r"(\d+) bytes spill (?:stores|loads)", log)]


class MemoryUse:
    """A new pool that notes the most that was in use."""

    def __init__(self, limit):
        import cupy

        self.pool = cupy.cuda.MemoryPool()
        self.pool.set_limit(limit)
        self.peak = 0

    def note_peak(self):
        self.peak = max(self.peak, self.pool.used_bytes())


@contextlib.contextmanager
def own_pool(limit=0):
    """The garbage collector is off meanwhile, so whatever is part of a reference cycle stays in use."""
    import cupy

    use = MemoryUse(limit)

    class Hook(cupy.cuda.MemoryHook):
        def malloc_postprocess(self, **_):
            use.note_peak()

    gc.collect()
    gc.disable()
    try:
        with cupy.cuda.using_allocator(use.pool.malloc), Hook():
            yield use
    finally:
        gc.enable()
        use.pool.free_all_blocks()


def memory_of_factor(A):
    """The bytes that making a factor asks for, those that it takes at its peak, and its entries."""
    from gpucg.preconditioners import cholesky

    figures = []
    sound_factor = cholesky.sound_factor

    def measured(form, A, context):
        with own_pool() as use:
            factor = sound_factor(form, A, context)
        figures.append((form.memory(A.dtype), use.peak, form.size.entries * A.matrix_count))
        return factor

    gpucg.Solver(_on_gpu(A), M="cholesky")  # This one runs the self-tests.
    with mock.patch.object(cholesky, "sound_factor", measured):
        gpucg.Solver(_on_gpu(A), M="cholesky")
    return figures[0]


def analysis_for_gpu(A):
    """That of a solve on a GPU, with A left on the host."""
    from gpucg.backends.storage import Csr
    from gpucg.factor.analysis import Analysis
    from gpucg.factor.size import Timing
    from gpucg.kernels.select import kernels_for

    kernels = kernels_for(gpucg.get_backend("cuda"))
    timing = Timing(kernels.costs, False, False, matrices=1, columns=1, solves=1, is_fused=True)
    return Analysis(A.shape[0], Csr.of(A.tocsr(), np.asarray), "auto", kernels, timing)


def counts_of_set_up(A):
    """Those of a multigrid set-up whose products are cut into as many pieces as a large grid's are."""
    from cupy_on_cpu import counting
    from gpucg.kernels.cuda.sparse import CudaSparseKernels

    on_device = gpucg.get_backend("cuda").asarray(A)
    gpucg.Solver(on_device, M="amg")  # This one runs the self-tests.
    terms = CudaSparseKernels.terms_per_piece * A.shape[0] / LARGE_GRID
    with mock.patch.object(CudaSparseKernels, "terms_per_piece", terms), counting() as counts:
        gpucg.Solver(on_device, M="amg")
    return counts


def slowest_warp(A):
    """The terms that one thread of the slowest warp walks on an A100, summed over a set-up's products.

    The CPU makes the same products, so it runs the set-up, in the GPU's pieces.
    """
    from gpucg.kernels.cpu.sparse import CpuSparseKernels
    from gpucg.kernels.cuda.source import WARP
    from gpucg.kernels.cuda.sparse import CudaSparseKernels, product_warps

    walks = []
    product = CpuSparseKernels.product

    def counted(kernels, left, right, *rest):
        rows = left.shape[0]
        row = np.repeat(np.arange(rows), np.diff(left.indptr))
        # A warp takes 32 entries of a row at a time, and then their terms, 32 at a time.
        firsts = np.flatnonzero((np.arange(left.entries) - left.indptr[row]) % WARP == 0)
        if len(firsts):
            terms = np.add.reduceat(np.diff(right.indptr)[left.indices], firsts)
            warp = row[firsts] % product_warps(rows, A100_PROCESSORS)
            walks.append(np.bincount(warp, np.ceil(terms / WARP)).max())
        return product(kernels, left, right, *rest)

    pieces = CudaSparseKernels.terms_per_piece
    with mock.patch.multiple(CpuSparseKernels, product=counted, terms_per_piece=pieces):
        gpucg.Solver(A, M="amg", kernels="tuned")
    assert walks
    return int(sum(walks))
