"""Gives CuPy a GPU: the real one if there is one, and otherwise the stand-in.

    python -m tests.support.gpu COMMAND...

runs a command so that every Python process in it finds one.
"""

import functools
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

_FOLDER = Path(__file__).with_name("standin")


@functools.cache
def is_real():
    """GPUCG_TEST_STANDIN=1 hides a real device, so that the tests that count or look for races can run."""
    if os.environ.get("GPUCG_TEST_STANDIN") or not shutil.which("nvidia-smi"):
        return False
    return subprocess.run(["nvidia-smi", "--list-gpus"], capture_output=True).stdout.startswith(b"GPU")


def is_standin():
    supported = (sys.platform, platform.machine()) == ("linux", "x86_64")
    return supported and not is_real() and importlib.util.find_spec("cupy") is not None


def _export():
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cache = os.environ.setdefault("CUPY_ON_CPU_CACHE", str(caches / "cupy-on-cpu"))
    others = [path for path in os.environ.get("PYTHONPATH", "").split(os.pathsep) if path]
    os.environ.update(
        PYTHONPATH=os.pathsep.join(dict.fromkeys([str(_FOLDER), *others])),
        CUPY_CACHE_DIR=f"{cache}/ptx",
        CUPY_COMPILE_WITH_PTX="1",  # Machine code for a GPU is of no use here,
        CUPY_ACCELERATORS="",  # and CuPy's CUB routines come only as that.
    )


def provide():
    """For this process, which must not have imported CuPy, and for its children."""
    if not is_standin():
        return
    _export()
    # A parent may have installed the stand-in already, perhaps from another copy.
    sys.meta_path[:] = [f for f in sys.meta_path if getattr(f, "__module__", "") != "cupy_on_cpu.hooks"]
    for name in [name for name in sys.modules if name.partition(".")[0] == "cupy_on_cpu"]:
        del sys.modules[name]
    sys.path.insert(0, str(_FOLDER))
    importlib.import_module("cupy_on_cpu.hooks").install()


if __name__ == "__main__":
    if len(sys.argv) < 2 or not (is_real() or is_standin()):
        sys.exit(f"{__doc__}It needs a GPU, or x86-64 Linux and the CuPy wheel.")
    if is_standin():
        _export()
    os.execvp(sys.argv[1], sys.argv[1:])
