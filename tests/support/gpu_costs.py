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


def compilations_of_first_solve():
    """All that CuPy compiles or loads for a multigrid solve. The process must not have used the GPU yet."""
    from cupy.cuda import compiler

    with mock.patch.object(
        compiler, "_compile_module_with_cache", wraps=compiler._compile_module_with_cache
    ) as spy:
        backend = gpucg.get_backend("cuda")
        A = gpucg.gallery.diffusion((24, 24, 24))
        result = gpucg.solve(backend.asarray(A), backend.asarray(np.ones(A.shape[0])), M="amg")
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


def compiled_for(architecture, compilation):
    """NVRTC's log, and the processor seconds that it took to make machine code."""
    import cupy
    from cupy_backends.cuda.libs import nvrtc

    include = Path(cupy.__file__).parent / "_core/include"
    folders = [include, *(include / "cupy/_cccl" / part for part in ("cub", "thrust", "libcudacxx"))]
    options = [*compilation.options, *(f"-I{folder}" for folder in folders)]
    options += [f"-arch=sm_{architecture}", "-ftz=true", "--ptxas-options=-v"]
    program = nvrtc.createProgram(compilation.code, "gpucg.cu", [], [])
    for name in compilation.names:
        nvrtc.addNameExpression(program, name)
    start = time.process_time()
    try:
        nvrtc.compileProgram(program, list(dict.fromkeys(options)))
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
