"""What a signal's handler raises must not be taken for a fault that gpucg works around."""

import contextlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import gpucg
from gpucg import machine
from gpucg.backends import cupy
from gpucg.factor.lapack import superlu
from gpucg.kernels.cpu.runtime import library, threads


@contextlib.contextmanager
def passes_on(kind, *, raised_in):
    """Raise as the first function of this name returns, which a real signal would hit only now and then."""
    error = kind("from a signal")

    def interrupt(frame, event, function):
        name = function.__name__ if event == "c_return" else frame.f_code.co_name
        if event.endswith("return") and name == raised_in:
            raise error

    sys.setprofile(interrupt)
    try:
        with pytest.raises(kind) as caught:
            yield
    finally:
        sys.setprofile(None)
    assert caught.value is error


def start_the_compiler():
    library._out_of_reach_of_signals(lambda: None)


def start_a_helper():
    threads._ThreadPool().grow(1)


@pytest.mark.parametrize("start", [start_the_compiler, start_a_helper])
def test_error_while_a_thread_starts_is_no_refusal(start):
    with passes_on(RuntimeError, raised_in="start"):
        start()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse the size itself")
def test_caller_does_the_work_of_threads_that_the_system_refuses():
    workers = []

    def work():
        workers.append(threading.get_ident())

    def use_threads():
        before = threading.stack_size(1 << 60)
        try:
            library._out_of_reach_of_signals(work)
            threads.run_jobs([work, work], threads=2)
        finally:
            threading.stack_size(before)
        return threading.get_ident()

    with ThreadPoolExecutor(1) as pool:  # A new thread has no helpers yet.
        caller = pool.submit(use_threads).result()
    assert workers == [caller] * 3


@pytest.mark.skipif(sys.platform != "linux", reason="other systems are not asked")
@pytest.mark.parametrize(
    ("ask", "function"),
    [
        (machine.free_memory, "read_text"),
        (machine.total_memory, "read_text"),
        (machine.total_memory, "sysconf"),
        (machine.free_address_space, "getrlimit"),
    ],
)
def test_time_limit_is_no_silence_of_the_system(ask, function):
    with passes_on(TimeoutError, raised_in=function):
        ask()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep helpers on any core")
def test_time_limit_is_no_refusal_of_a_core():
    pool = threads._ThreadPool()
    pool.grow(1)
    with passes_on(TimeoutError, raised_in="sched_getaffinity"):
        pool.avoid_this_core()


def test_error_during_superlu_is_no_lack_of_memory():
    """Python runs the handler once the factorisation returns, so this is where a long wait ends."""
    with passes_on(RuntimeError, raised_in="gstrf"):
        superlu._lu(gpucg.gallery.poisson((5, 5)).tocsc(), needs_ordering=True)


@pytest.mark.parametrize("function", ["import_module", "_backend"])
@pytest.mark.parametrize("open_gpu", [cupy.open_device, cupy.select_device])
def test_time_limit_is_no_missing_gpu(cuda, monkeypatch, open_gpu, function):
    monkeypatch.setattr(cupy, "_backend", cupy._backend.__wrapped__)
    with passes_on(TimeoutError, raised_in=function):
        open_gpu(0)


def test_time_limit_is_no_failed_self_test(cuda):
    backend = cupy.CudaBackend(cuda.backend.cupy, 0)
    with passes_on(TimeoutError, raised_in="test"):
        _ = backend.reductions
