"""A solve leaves the process as it found it. Each script runs in a new process, with two threads for BLAS."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from gpucg.machine import available_cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the scripts need signals and ulimit")
needs_two_cores = pytest.mark.skipif(available_cores() < 2, reason="BLAS would have one thread anyway")

PRELUDE = """
import signal, threading
from concurrent.futures import ThreadPoolExecutor
import numpy as np, scipy.linalg, threadpoolctl
import gpucg
from tests.support.problems import differing, neumann, noise, plate

FRONTS = gpucg.preconditioners.Cholesky("nested-dissection")

def limits():
    return [library["num_threads"] for library in threadpoolctl.threadpool_info()]

def in_thread(job):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(job).result()

def assert_user_can_limit():
    before = limits()
    with threadpoolctl.threadpool_limits(1):
        assert set(limits()) == {1}, limits()
    assert limits() == before, limits()
"""


def run(script, timeout=600, kernels="tuned"):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2", "GPUCG_KERNELS": kernels}
    process = subprocess.run(
        [sys.executable, "-c", PRELUDE + textwrap.dedent(script)],
        env=environment,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert process.returncode == 0, process.stderr
    return process.stdout


@needs_two_cores
@pytest.mark.parametrize("check", ["assert_user_can_limit()", "in_thread(assert_user_can_limit)"])
def test_solves_in_a_pool_restore_blas(check):
    run(f"""
        A = plate(110)
        before = limits()
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda M: gpucg.solve(A, noise(110**2), M=M), ["auto", FRONTS] * 6))
        assert all(result.preconditioner == "cholesky" for result in results)
        assert set(before) == {{2}} and limits() == before, limits()
        {check}
    """)


@needs_two_cores
def test_any_thread_limits_blas_and_gets_the_same_bits():
    run("""
        from gpucg.factor import walking
        A = gpucg.gallery.poisson((30, 30, 30))
        def solve():
            return gpucg.solve(A, noise(30**3), M=FRONTS).x
        first = solve()
        call, seen = walking.call, []
        def watched(loop, first_front, end_front, *arguments):
            if first_front == 0 < end_front:
                seen.append(min(limits()))
            call(loop, first_front, end_front, *arguments)
        walking.call = watched
        assert np.array_equal(in_thread(solve), first) and np.array_equal(solve(), first)
        assert set(seen) == {1}, seen
    """)


@needs_two_cores
@pytest.mark.parametrize("M", ["FRONTS", "'cholesky'"])
def test_repeated_ctrl_c_restores_blas(M):
    run(f"""
        A = gpucg.gallery.poisson((30, 30))
        solver = gpucg.Solver(A, M={M})
        expected = solver.solve(noise(900)).x
        before, is_armed, interruptions = limits(), False, 0
        def interrupt(*_):
            if is_armed:
                raise KeyboardInterrupt
        signal.signal(signal.SIGALRM, interrupt)
        for delay in np.random.default_rng(0).uniform(1e-5, 2e-3, 1500):
            try:
                try:
                    is_armed = True
                    signal.setitimer(signal.ITIMER_REAL, delay, 2e-4)
                    solver.update(A)
                finally:
                    is_armed = False
            except KeyboardInterrupt:
                interruptions += 1
            signal.setitimer(signal.ITIMER_REAL, 0)
        solver.update(A)
        assert interruptions > 100 and limits() == before, (interruptions, limits())
        assert np.array_equal(solver.solve(noise(900)).x, expected)
    """)


@needs_two_cores
@pytest.mark.parametrize("kernels", ["tuned", "auto"])
def test_no_mixture_of_solves_changes_the_process(kernels):
    run(
        kernels=kernels,
        script="""
        import contextlib, gc, os, tracemalloc, warnings
        def state():
            handlers = [signal.getsignal(number) for number in sorted(signal.valid_signals())]
            tiny = np.float32(1e-38)
            modes = tiny / np.float32(8) > 0, 1.0 + 3 * 2.0**-54, np.geterr()
            return limits(), handlers, modes, os.sched_getaffinity(0), np.random.get_state()[1].tolist()

        def job(seed):
            generator = np.random.default_rng(seed)
            def any_of(*choices):
                return choices[generator.integers(len(choices))]
            A = any_of(plate(60), neumann(50, 50), -plate(20)).astype(any_of("float32", "float64"))
            b = noise((A.shape[0], any_of(1, 4)), A.dtype)
            if any_of(False, False, True):
                gpucg.solve(differing(A, 2), b, M="cholesky", maxiter=50, on_failure="ignore")
                return
            solver = gpucg.Solver(A, M=any_of("auto", "cholesky", FRONTS, "amg"), recycle=any_of(0, 4))
            solver.update(2 * A)
            with contextlib.suppress(gpucg.ConvergenceError):
                solver.solve(b, maxiter=50, on_failure="raise")

        def mixture():
            for seed in range(8):
                job(seed)
            with ThreadPoolExecutor(3) as pool:
                list(pool.map(job, range(8, 24)))
            gc.collect()

        before = state()
        mixture()
        tracemalloc.start()
        mixture()
        assert state() == before
        assert tracemalloc.get_traced_memory()[0] < 1 << 20
    """,
    )


@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_any_limit_on_virtual_memory_gives_the_answer_or_memory_error(kind):
    output = run(f"""
        import os, resource
        from gpucg.factor import walking
        A, b = gpucg.gallery.poisson((24, 24, 24)), noise(24**3)
        if os.fork() == 0:  # It fills the cache, and leaves the buffers of this process unmapped.
            gpucg.solve(A, b, M=FRONTS)
            os._exit(0)
        os.wait()
        factorise = walking.Walk._compile
        def limit_then_factorise(job):
            factorise(job)
            name = "VmSize" if "{kind}" == "RLIMIT_AS" else "VmData"
            limit = 1024 * gpucg.machine._kilobytes("/proc/self/status", name) + (room << 20)
            resource.setrlimit(resource.{kind}, (limit, limit))
        walking.Walk._compile = limit_then_factorise
        gpucg.solve(A, b, M="jacobi")
        for room in [*range(5, 130, 20), 160, 200, 240, 280, 600]:
            if os.fork() == 0:
                signal.alarm(60)
                try:
                    print(gpucg.solve(A, b, M=FRONTS).converged, flush=True)
                except MemoryError:
                    print("MemoryError", flush=True)
                os._exit(0)
            assert os.wait()[1] == 0, room
    """)
    assert set(output.split()) == {"MemoryError", "True"}


def test_superlu_that_is_refused_memory_raises_memory_error():
    output = run("""
        import contextlib, resource
        from gpucg.factor.lapack.superlu import _lu
        A = gpucg.gallery.poisson((700, 700)).tocsc()
        _lu(A[:9, :9], needs_ordering=True)
        limit = 1024 * gpucg.machine._kilobytes("/proc/self/status", "VmSize") + (1 << 20)
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        ballast = []
        with contextlib.suppress(MemoryError):  # The heap may have room of its own.
            while True:
                ballast.append(bytes(1 << 19))
        ballast.pop()
        try:
            _lu(A, needs_ordering=True)
        except MemoryError as error:
            print(error)
    """)
    assert "SuperLU has run out of memory" in output


def test_finding_blas_searches_no_libraries_and_the_search_finds_the_same():
    run("""
        import ctypes
        from gpucg.kernels.cpu.runtime import blas
        search, blas.ThreadpoolController = blas.ThreadpoolController, None
        [own] = blas._libraries()
        blas.ThreadpoolController, blas.cython_blas.__file__ = search, None
        [found] = blas._libraries.__wrapped__()
        addresses = {ctypes.cast(library.threads, ctypes.c_void_p).value for library in (own, found)}
        assert len(addresses) == 1
    """)


@needs_two_cores
def test_lapack_and_superlu_run_on_one_thread_and_free_their_memory_from_any():
    run(
        kernels="auto",
        script="""
        import gc, scipy.sparse
        from gpucg.factor.lapack import base
        from tests.support.problems import tree
        solve_each, seen = base.LapackFactor._solve_each, set()
        base.LapackFactor._solve_each = lambda *given: seen.add(min(limits())) or solve_each(*given)
        A, before = tree(20_000), limits()
        def resident():
            return gpucg.machine._kilobytes("/proc/self/status", "VmRSS") >> 10
        for round in range(45):
            start = resident() if round == 5 else round > 5 and start
            solver = in_thread(lambda: gpucg.Solver(A, M="cholesky"))
            assert "SuperLU" in repr(solver) and solver.solve(noise(20_000)).iterations == 1
            gc.collect()
        assert resident() - start < 20, resident() - start
        assert seen == {1} and limits() == before
    """,
    )
