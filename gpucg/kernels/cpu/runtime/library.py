"""Machine code for the CPU kernels, compiled on demand and kept on disk.

Numba's own cache is not used: loading from it means importing Numba, which takes longer than many solves,
and it does not notice changes to the files that a kernel calls into.
"""

import contextlib
import functools
import gc
import hashlib
import importlib.util
import os
import tempfile
import threading
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from gpucg.kernels.cpu.runtime.target import processor, target_machine

_DIGEST_BYTES = 32
_lock = threading.Lock()
_addresses: dict[tuple[str, tuple[Any, ...]], int] = {}


def _forget_lock() -> None:
    global _lock
    _lock = threading.Lock()  # Another thread of the parent may have held it during the fork.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_lock)


def address_of(name: str, signature: tuple[Any, ...]) -> int:
    """The C entry point of the loop called ``module.function``, specialised to `signature`."""
    key = name, signature
    if key not in _addresses:
        with _lock:
            if key not in _addresses:
                _addresses[key] = _load(name, signature)
    return _addresses[key]


def cache_folder() -> Path:
    if chosen := os.environ.get("GPUCG_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return Path(os.path.expanduser(base), "gpucg")


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())


@functools.cache
def _fingerprint() -> str:
    """Changes with anything that could change the machine code."""
    kernels = Path(__file__).parents[2]
    sources = sorted([*kernels.glob("cpu/loops/*.py"), *kernels.glob("scalar*.py")])
    sources += kernels / "cpu/layout.py", kernels / "cpu/runtime/compiler.py"
    numba = importlib.util.find_spec("numba")
    if numba and numba.origin:
        sources += Path(numba.origin).parent.glob("_version.py")
    digest = hashlib.sha256(repr((processor(), llvm.get_process_triple(), llvmlite.__version__)).encode())
    for source in sources:
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _load(name: str, signature: tuple[Any, ...]) -> int:
    variant = hashlib.sha256(repr((_fingerprint(), name, signature)).encode()).hexdigest()[:24]
    symbol = f"gpucg_{name.replace('.', '_')}_{variant}"
    path = cache_folder() / f"{symbol}.o"
    code = _read(path)
    if code is None:
        code = _compile(name, signature, symbol)
        _write(path, code)
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(symbol))


def _compile(name: str, signature: tuple[Any, ...], symbol: str) -> bytes:
    collecting = gc.isenabled()
    gc.disable()  # Numba makes so many objects that looking through them takes a quarter of the time.
    try:
        from gpucg.kernels.cpu.runtime.compiler import compile_loop

        return compile_loop(name, signature, symbol, target_machine())
    finally:
        if collecting:
            gc.enable()


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None  # Never run a damaged file.


def _write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):  # With nowhere to write, each process compiles for itself.
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".tmp", delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)
