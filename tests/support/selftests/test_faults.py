"""Seeded faults, and gaps in the tool: each must raise an error that says what is wrong."""

from collections.abc import Callable
from typing import Any

import cupy
import cupy.cublas
import cupyx.cusparse
import cupyx.scipy.sparse
import numpy as np

from tests.support.selftests import module, refused

_module = module("faults.cu")


def _launch(name: str, *arguments: Any, blocks: int = 1, threads: int = 1, shared: int = 0) -> None:
    _module.get_function(name)((blocks,), (threads,), arguments, shared_mem=shared)


def test_out_of_bounds() -> None:
    x, out = cupy.zeros(5), cupy.zeros(1)
    _launch("read_at", x, 4, out)
    for index in (5, 2**30):  # The first is still inside the pool's allocation.
        with refused("read_at, block .* out of bounds"):
            _launch("read_at", x, index, out)
    _launch("read_shared", 3, out, shared=32)
    with refused("shared memory .* out of bounds"):
        _launch("read_shared", 4, out, shared=32)


def test_freed_array() -> None:
    out = cupy.zeros(1)
    with refused("freed"):
        _launch("read_at", cupy.zeros(5).data.ptr, 0, out)


def test_misaligned_vector() -> None:
    x, out = cupy.zeros(6), cupy.zeros(1)
    _launch("read_pair", x[2:], out)
    with refused("misaligned access of 16 bytes"):
        _launch("read_pair", x[1:], out)


def test_wrong_device() -> None:
    with cupy.cuda.Device(1):
        there = cupy.zeros(5)
    with refused("memory of device 1, used on device 0"):
        _launch("read_at", there, 0, cupy.zeros(1))
    with refused("memory of device 1, used on device 0"):
        cupy.cublas.nrm2(there)
    with refused("not device memory"):
        _launch("read_at", np.zeros(5).ctypes.data, 0, cupy.zeros(1))


def test_waiting_during_capture() -> None:
    def capture(action: Callable[[], object]) -> None:
        with stream:
            stream.begin_capture()
            try:
                action()
            finally:
                stream.end_capture()

    x, stream = cupy.zeros(1), cupy.cuda.Stream(non_blocking=True)
    for action in (stream.synchronize, cupy.cuda.Device().synchronize, x.get, x.item):
        with refused("illegal during stream capture|stream is capturing"):
            capture(action)


def test_deadlocks() -> None:
    with refused("deadlock: a lane"):
        _launch("skip_shuffle", cupy.zeros(32, np.int32), threads=32)
    with refused("deadlock: the block spins"):
        _launch("wait_for_all_blocks", cupy.zeros(1, np.int32), blocks=2)


def test_gaps_are_named() -> None:
    with refused("does not implement the PTX `dp4a"):
        _launch("dot_bytes", cupy.zeros(1, np.int32))
    with refused("does not implement cublasIdamax"):
        cupy.cublas.iamax(cupy.zeros(3))
    with refused("does not implement cusolverDnXgeev"):
        cupy.linalg.eigvals(cupy.zeros((2, 2)))
    with refused("does not implement cusparseSpMatSetAttribute"):
        cupyx.cusparse.spsm(cupyx.scipy.sparse.csr_matrix(cupy.asarray(np.eye(2))), cupy.zeros(2))
    with refused("does not implement Generator.poisson"):
        cupy.random.default_rng(0).poisson(cupy.zeros(3)).get()
