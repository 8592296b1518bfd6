"""The compiled CPU kernels among threads, processes, signals and caches."""

import _thread
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import tracemalloc
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import gpucg
from gpucg import machine
from gpucg.kernels.cpu.runtime import library
from gpucg.kernels.cpu.runtime.threads import run_uninterrupted
from gpucg.kernels.select import kernels_for
from gpucg.machine import available_cores, thread_count
from tests.support.problems import noise

pytestmark = pytest.mark.usefixtures("tuned")

SMALL_SOLVE = "assert gpucg.solve(np.diag(np.arange(1.0, 9)), np.ones(8), M=None, check=False).converged"


@pytest.fixture(autouse=True)
def _two_threads(monkeypatch):
    monkeypatch.setenv("GPUCG_NUM_THREADS", "2")
    monkeypatch.setattr("gpucg.machine.available_cores", lambda: 64)


def python(code, **environment):
    program = f"import sys, numpy as np, gpucg\n{code}"
    return subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | environment,
        check=True,
        capture_output=True,
        text=True,
    ).stdout


def threaded_solve(_=None):
    result = gpucg.solve(gpucg.gallery.diffusion((100, 100)), noise((10000, 3)), M="jacobi", rtol=1e-3)
    assert result.backend == "cpu/tuned"
    return result.x


def test_import_and_a_tiny_solve_load_nothing_heavy():
    heavy = {"numba", "llvmlite", "scipy.sparse", "cupy", "pyamg", "tqdm"}
    assert not {"scipy", *heavy} & set(python("print(*sys.modules)").split())
    loaded = python("gpucg.solve([[2, 1], [1, 2]], [1, 1]); print(*sys.modules)", GPUCG_KERNELS="")
    assert not heavy & set(loaded.split())


def test_cache_spares_the_compiler_and_survives_damage(tmp_path):
    def compiles():
        return python(
            f"{SMALL_SOLVE}; print('numba' in sys.modules)",
            GPUCG_CACHE_DIR=str(tmp_path),
            NUMBA_CPU_NAME="generic",
        )

    assert (compiles(), compiles()) == ("True\n", "False\n")
    next(tmp_path.glob("*dots*.o")).write_bytes(b"damaged")
    assert compiles() == "True\n"


@pytest.mark.slow
def test_check_fills_the_cache_for_default_solves(tmp_path):
    check = "from gpucg.cli import main; assert main(['check']) == 0"
    python(check, GPUCG_CACHE_DIR=str(tmp_path), CUDA_VISIBLE_DEVICES="", GPUCG_KERNELS="")
    filled = set(tmp_path.iterdir())
    solves = """
from tests.support.problems import graph_with_hubs, noise, plate, shuffled
grids = [gpucg.gallery.diffusion(shape) for shape in ((30, 30), (300, 300), (44, 44, 44), (3, 90_000))]
for number, A in enumerate([*grids, shuffled(grids[1]), plate(200), graph_with_hubs(70_000, 3)]):
    index = np.int64 if number % 2 else np.int32
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    for columns in 1, 2, 6, 8, 11, 19:
        result = gpucg.solve(A, A @ noise((A.shape[0], columns)), rtol=1e-6)
    assert result.backend == "cpu/tuned" or number == 0
print("numba" in sys.modules)
"""
    has_compiled = python(solves, GPUCG_CACHE_DIR=str(tmp_path), GPUCG_KERNELS="")
    assert (has_compiled, set(tmp_path.iterdir()) - filled) == ("False\n", set())


def test_a_first_solve_starts_no_process(tmp_path):
    refuse = "sys.addaudithook(lambda event, _: event == 'subprocess.Popen' and print('started'))"
    assert not python(f"{refuse}; {SMALL_SOLVE}", GPUCG_CACHE_DIR=str(tmp_path), GPUCG_NUM_THREADS="2")


def test_unwritable_cache_still_works(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("GPUCG_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(library, "_addresses", {})
    monkeypatch.setattr(library, "_fingerprint", lambda: "unseen")
    kernels = kernels_for(gpucg.get_backend("cpu"), "tuned")
    assert kernels.max_abs(kernels.load(np.array([[1.0], [-3.0]]), np.dtype(float))) == 3


def test_threads_solve_at_once():
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(threaded_solve, range(4))), [threaded_solve()] * 4)


def test_threads_share_a_solver(place):
    A, loads = gpucg.gallery.poisson((6, 6)), [place.put(noise(36, seed=seed)) for seed in range(3)]
    solver = gpucg.Solver(place.put(A), M="chebyshev", kernels=place.kernels)
    with ThreadPoolExecutor(3) as pool:
        collective_errors = [place.get(result.x) for result in pool.map(solver.solve, loads)]
    assert_array_equal(collective_errors, [place.get(solver.solve(b).x) for b in loads])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_worker_solves_after_its_parent(start):
    expected = threaded_solve()
    with multiprocessing.get_context(start).Pool(1) as pool:
        assert_array_equal(pool.apply_async(threaded_solve).get(timeout=120), expected)


@pytest.mark.parametrize("M", ["jacobi", "fsai", "amg"])
@pytest.mark.parametrize("side", [30, 45, 64, 100])  # Across the sizes at which launches get a second thread.
def test_solver_repeats_the_bits_of_its_first_solve(side, M):
    A, b = gpucg.gallery.diffusion((side, side)), noise((side**2, 8))
    solver, expected = gpucg.Solver(A, M=M), gpucg.solve(A, b, M=M).x
    for _ in range(2):
        assert_array_equal(solver.solve(b).x, expected)


def test_thread_count_follows_the_environment(monkeypatch):
    monkeypatch.delenv("GPUCG_NUM_THREADS")
    for name, value in (("OMP_NUM_THREADS", 5), ("NUMBA_NUM_THREADS", 4), ("GPUCG_NUM_THREADS", 3)):
        monkeypatch.setenv(name, str(value))
        assert thread_count() == value
    monkeypatch.setenv("GPUCG_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="GPUCG_NUM_THREADS is 'many'"):
        thread_count()


def test_interrupt_stops_an_endless_solve_and_leaves_the_solver_usable():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
    solver, b = gpucg.Solver(gpucg.gallery.poisson(200_000), M=None), np.ones(200_000)
    before = solver.solve(b, maxiter=5, on_failure="ignore")
    timer = threading.Timer(0.5, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        solver.solve(b, method="steepest-descent", maxiter=10**12)
    assert_array_equal(solver.solve(b, maxiter=5, on_failure="ignore").x, before.x)


def test_finished_columns_leave_the_product():
    A, widths = gpucg.gallery.poisson(300), []
    b = np.tile(np.sin(np.pi * np.arange(1, 301) / 301)[:, None], 8)  # An eigenvector.
    b[:, 5] = noise(300)
    result = gpucg.solve(lambda V: widths.append(V.shape[1]) or A @ V, b, kernels="tuned")
    assert result.iterations[5] >= 290
    assert widths.count(8) < 15


def test_a_stored_matrix_is_narrowed_to_whole_vectors(monkeypatch):
    from gpucg.kernels.cpu.kernels import CpuKernels

    widths, start = [], CpuKernels.scalars
    monkeypatch.setattr(
        CpuKernels, "scalars", lambda self, table, n: widths.append(table.shape[1]) or start(self, table, n)
    )
    modes = np.sin(np.pi * np.outer(np.arange(1, 301), np.arange(1, 301)) / 301)
    b = np.column_stack(
        [modes[:, :: 300 // count].sum(axis=1) for count in (1, 1, 1, 1, 1, 20, 20, 100, 300)]
    )
    result = gpucg.solve(gpucg.gallery.poisson(300), b, M="jacobi", kernels="tuned", rtol=1e-6)
    assert result.converged
    assert widths == [9, 4, 1]


def test_memory_stays_within_five_blocks_and_a_matrix():
    A, b = gpucg.gallery.diffusion((30, 30, 30)), noise((27000, 16))
    b[:, :3] = 0
    gpucg.solve(A, b, M="jacobi", rtol=1e-2)
    tracemalloc.start()
    gpucg.solve(A, b, M="jacobi", rtol=1e-15, on_failure="ignore")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 5 * b.nbytes + A.data.nbytes + A.indices.nbytes


@pytest.mark.parametrize("threads", ["2", "3", "7"])
@pytest.mark.parametrize("columns", [1, 3])
def test_threads_cover_uneven_rows_exactly_once(monkeypatch, threads, columns):
    monkeypatch.setenv("GPUCG_NUM_THREADS", threads)
    n, backend = 20_011, gpucg.get_backend("cpu")
    lengths = np.repeat([0, 150, 5, 0], [100, 4000, n - 4150, 50])
    rows = np.repeat(np.arange(n), lengths)
    A = scipy.sparse.csr_array((noise(len(rows)), (rows, np.arange(len(rows)) * 7919 % n)), (n, n))
    kernels, v = kernels_for(backend, "tuned"), noise((n, columns))
    out = kernels.load(v, v.dtype)
    kernels.multiply(backend.csr_of(A), kernels.load(v, v.dtype), out, rhs=out)
    np.testing.assert_allclose(out.array, v - A @ v, atol=1e-12)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "max 100000", "pod/cpu.max": "150000 100000", "pod/job/cpu.max": "800000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_threads_respect_the_containers_quota(tmp_path, monkeypatch, files, cores):
    for name, text in {**files, "membership": "0::/pod/job"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_cpu_quota", machine._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("gpucg.machine.available_cores", available_cores)
    monkeypatch.setenv("GPUCG_NUM_THREADS", "100")
    assert thread_count() == cores


def test_solve_does_not_wait_for_threads_that_never_run(monkeypatch):
    monkeypatch.setenv("GPUCG_NUM_THREADS", "5")
    expected, offered = threaded_solve(), []
    monkeypatch.setattr(
        "gpucg.kernels.cpu.runtime.program.run_parallel", lambda task, parts: offered.append(parts) or task(0)
    )
    assert_array_equal(threaded_solve(), expected)
    assert max(offered) == 5


def test_memory_does_not_grow_with_threads_times_columns(monkeypatch):
    A, b, peaks = np.tile(np.eye(4) + 1, (5000, 1, 1)), noise((5000, 4, 1)), []
    for threads in ("1", "1", "64"):
        monkeypatch.setenv("GPUCG_NUM_THREADS", threads)
        tracemalloc.start()
        assert gpucg.solve(A, b).backend == "cpu/tuned"
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_short_columns_are_not_solved_a_few_at_a_time(monkeypatch):
    from gpucg.linear import chunks as run

    chunks, refine = [], run.refine
    monkeypatch.setattr(run, "refine", lambda *given: chunks.append(1) or refine(*given))
    assert gpucg.solve(gpucg.gallery.poisson(4), noise((4, 20_000))).backend == "cpu/tuned"
    assert len(chunks) <= 2


BREAK_THE_COMPILER = """
from gpucg.kernels.cpu.runtime import library
load = library._load
library._load = lambda name, signature: 1 / 0 if "{name}" in name else load(name, signature)
"""


@pytest.mark.parametrize(
    ("code", "environment"),
    [
        ("", {"NUMBA_DISABLE_JIT": "1"}),
        ("sys.modules['llvmlite'] = None", {}),
        (BREAK_THE_COMPILER.format(name="update_iterate"), {}),
        (BREAK_THE_COMPILER.format(name="gradient_products"), {}),
    ],
    ids=["disabled", "missing", "in a solve", "in a minimisation"],
)
def test_failure_to_compile_gives_one_warning_and_the_portable_kernels(code, environment):
    work = """
import warnings
A, b = gpucg.gallery.poisson((40, 40)), np.ones(1600)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    assert gpucg.minimize(lambda x: (x @ x, 2 * x), np.ones(20000), jac=True).converged
    results = [gpucg.solve(A, b, M=M) for M in ("jacobi", "amg", "fsai")]
print(len(caught), *{(result.converged, result.backend) for result in results})
"""
    assert python(code + work, **environment) == "1 (True, 'cpu/portable')\n"


def test_cache_key_covers_sources_and_settings_even_in_a_zip(tmp_path):
    root = Path(gpucg.__file__).parent

    def key(change="", **environment):
        with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
            for path in root.rglob("*.py"):
                archive.writestr(
                    str(path.relative_to(root.parent)), path.read_text() + "#" * (path.name == change)
                )
        code = (
            f"import sys; sys.path.insert(0, r'{tmp_path}/package.zip'); import {library.__name__} as library"
        )
        command = [
            sys.executable,
            "-c",
            f"{code}; assert '.zip' in library.__file__; print(library._fingerprint())",
        ]
        return subprocess.check_output(command, env=os.environ | environment, text=True).strip()

    keys = [key(), key("status.py"), key("simd.py"), key("scalar_rules.py"), key(NUMBA_ENABLE_AVX="0")]
    assert len(set(keys)) == len(keys)
    assert key("gallery.py") == keys[0]


def test_cached_files_follow_the_umask(tmp_path):
    before = os.umask(0o022)
    library._write(tmp_path / "kernel.o", b"code")
    os.umask(before)
    assert [path.stat().st_mode & 0o777 for path in tmp_path.iterdir()] == [0o644]


def test_warning_filters_are_never_touched(monkeypatch):
    def use():
        for M in ("amg", "fsai"):
            gpucg.solve(gpucg.gallery.poisson((20, 20)), np.ones(400), M=M, progress=True)

    use()  # Numba's compiler does touch them.
    callers, enter = [], warnings.catch_warnings.__enter__
    monkeypatch.setattr(
        warnings.catch_warnings,
        "__enter__",
        lambda self: callers.append(sys._getframe(1).f_globals["__name__"]) or enter(self),
    )
    use()
    assert not [name for name in callers if name.startswith("gpucg")]


def test_helpers_are_started_once(monkeypatch):
    threaded_solve()
    monkeypatch.setattr(threading.Thread, "start", lambda thread: pytest.fail("a new thread"))
    threaded_solve()


COLD_START = """
import os, signal, sys, threading, time
import gpucg, numpy as np
from gpucg.kernels.cpu.runtime import library

A = gpucg.gallery.poisson((40, 40))
compiling = threading.Event()
compile_loop = library._compile
library._compile = lambda *arguments: compiling.set() or compile_loop(*arguments)
solve = lambda: gpucg.solve(A, np.ones(1600), M="jacobi").backend
"""


def after_a_cold_start(code, tmp_path, **environment):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", COLD_START + code]
    environment = os.environ | {"GPUCG_CACHE_DIR": str(tmp_path)} | environment
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=200, check=True
    ).stdout


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it needs signals")
@pytest.mark.parametrize("error", ["KeyboardInterrupt", "TimeoutError", "RuntimeError"])
def test_exception_from_a_signal_passes_through_the_first_compilation(tmp_path, error):
    code = f"""
def interrupt(*_):
    raise {error}
signal.signal(signal.SIGUSR1, interrupt)
main = threading.get_ident()
threading.Thread(target=lambda: compiling.wait() and signal.pthread_kill(main, signal.SIGUSR1)).start()
try:
    solve()
except {error}:
    print("passed on", solve())
"""
    assert after_a_cold_start(code, tmp_path) == "passed on cpu/tuned\n"


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
def test_child_that_is_forked_during_a_compilation_can_compile(tmp_path):
    code = """
threading.Thread(target=solve).start()
compiling.wait()
time.sleep(0.1)
if os.fork() == 0:
    signal.alarm(100)
    print(solve(), flush=True)
    os._exit(0)
os.wait()
"""
    assert after_a_cold_start(code, tmp_path) == "cpu/tuned\n"


def test_bad_thread_count_for_openmp_is_ignored(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "0")
    assert gpucg.solve(gpucg.gallery.poisson((40, 40)), np.ones(1600), M="jacobi").backend == "cpu/tuned"


def test_name_of_a_processor_does_not_add_features(monkeypatch):
    from gpucg.kernels.cpu.runtime.target import processor

    host_features = processor.__wrapped__()[1]
    monkeypatch.setenv("NUMBA_CPU_NAME", "skylake-avx512")
    assert processor.__wrapped__() == ("skylake-avx512", host_features)


def test_an_interrupt_that_wakes_no_lock_still_cancels_a_job():
    """Ctrl-C on Windows is of this kind."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    cancelled = threading.Event()
    seen = []

    def job():
        threading.Timer(0.2, _thread.interrupt_main).start()
        seen.append(cancelled.wait(10))

    with pytest.raises(KeyboardInterrupt):
        run_uninterrupted(job, cancelled.set)
    assert seen == [True]
