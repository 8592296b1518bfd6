"""A second process that fills an empty cache from the other end, since Numba can use only one core."""

import atexit
import contextlib
import os
import subprocess
import sys
import threading
from pathlib import Path

from gpucg.kernels.cpu.runtime import library
from gpucg.kernels.cpu.runtime.threads import thread_count

_may_start = True


def start_if_cache_is_empty(*arguments: str) -> None:
    """Run `rehearsal` once. Nobody waits for it: this process compiles whatever it does not find."""
    global _may_start
    may_start, _may_start = _may_start, False
    is_python = Path(sys.executable or "").name.lower().startswith("python")  # Not an application around it.
    if not (may_start and is_python and thread_count() > 1 and library.is_empty_and_writable()):
        return
    command = [sys.executable, "-P", "-m", "gpucg.kernels.cpu.rehearsal", *arguments]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OMP_NUM_THREADS": "1"}
    nothing = subprocess.DEVNULL
    with contextlib.suppress(OSError, RuntimeError):  # A sandbox may allow no more processes or threads.
        process = subprocess.Popen(command, env=environment, stdin=nothing, stdout=nothing, stderr=nothing)
        atexit.register(_stop, process)
        threading.Thread(target=process.wait, name="gpucg", daemon=True).start()


def _stop(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(1)
