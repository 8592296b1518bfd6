"""Machine code for the CPU kernels, compiled on demand and kept on disk.

Numba's own cache is not used: loading from it means importing Numba, which takes longer than many solves,
and it does not notice changes to the files that a kernel calls into.
"""

import contextlib
import contextvars
import functools
import gc
import hashlib
import importlib.util
import os
import queue
import re
import threading
import uuid
from collections.abc import Callable, Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from gpucg import clock
from gpucg.display import announce_compiling
from gpucg.forking import COMPILING
from gpucg.kernels.cpu.runtime.target import processor, target_machine
from gpucg.kernels.cpu.runtime.threads import try_to_start, wait_for
from gpucg.kernels.protocol import CompileError

_DIGEST_BYTES = 32
_SOURCE_FOLDERS = ("kernels", "line_search", "nonlinear")
_addresses: dict[tuple[str, tuple[Any, ...]], int] = {}


def address_of(name: str, signature: tuple[Any, ...]) -> int:
    """The C entry point of the loop called ``module.function``, specialised to `signature`."""
    key = name, signature
    if key not in _addresses:
        _out_of_reach_of_signals(functools.partial(_provide, name, signature))
    return _addresses[key]


def _provide(name: str, signature: tuple[Any, ...]) -> None:
    with clock.phase(clock.COMPILE), COMPILING:
        if (name, signature) in _addresses:
            return
        try:
            _addresses[name, signature] = _load(name, signature)
        except MemoryError:
            raise
        except Exception as error:  # Numba and LLVM have many kinds.
            raise CompileError(f"{type(error).__name__}: {error}") from error


def _out_of_reach_of_signals(job: Callable[[], None]) -> None:
    """Python raises Ctrl-C and time limits in the main thread. Inside Numba they would be lost."""
    errors: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def run() -> None:
        try:
            job()
        except BaseException as error:
            errors.put(error)
        else:
            errors.put(None)

    thread = threading.Thread(
        target=contextvars.copy_context().run, args=(run,), name="gpucg compiler", daemon=False
    )
    if not try_to_start(thread):
        run()
    error = wait_for(errors)
    if error:
        raise error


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
    package = resources.files("gpucg")
    sources = [file for folder in _SOURCE_FOLDERS for file in _python_files(package / folder)]
    settings = sorted(
        item for item in os.environ.items() if re.fullmatch("NUMBA_(?!.*(THREAD|CACHE)).*", item[0])
    )
    numba = importlib.util.find_spec("numba")
    if numba and numba.origin:
        sources += Path(numba.origin).parent.glob("_version.py")
    digest = hashlib.sha256(
        repr((processor(), llvm.get_process_triple(), llvmlite.__version__, settings)).encode()
    )
    for source in [*sorted(sources, key=str), package / "status.py"]:
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _python_files(folder: Traversable) -> Iterator[Traversable]:
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _python_files(entry)
        elif entry.name.endswith(".py"):
            yield entry


def _load(name: str, signature: tuple[Any, ...]) -> int:
    variant = hashlib.sha256(repr((_fingerprint(), name, signature)).encode()).hexdigest()[:16]
    symbol = f"gpucg_{name.replace('.', '_')}_{variant}"
    path = cache_folder() / f"{symbol}.o"
    code = _read(path)
    if code is None:
        announce_compiling()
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
    digest = stored[:_DIGEST_BYTES]
    code = stored[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None  # Never run a damaged file.


def _write(path: Path, code: bytes) -> None:
    temporary = path.with_suffix(f".{uuid.uuid4().hex}.tmp")  # Unlike tempfile's, it follows the umask.
    with contextlib.suppress(OSError):  # With nowhere to write, each process compiles for itself.
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_bytes(hashlib.sha256(code).digest() + code)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
