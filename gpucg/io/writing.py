"""Writing a file whole or not at all."""

import contextlib
import gzip
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from gpucg.backends.storage import HostArray


def _matrix_market(file: Any, x: HostArray) -> None:
    scipy.io.mmwrite(file, x if x.ndim == 2 else x[:, None], symmetry="general", precision=17)


def _gzipped_matrix_market(file: IO[bytes], x: HostArray) -> None:
    with gzip.GzipFile("", "wb", fileobj=file, mtime=0) as compressed:
        _matrix_market(compressed, x)


def _text(delimiter: str) -> Callable[[IO[bytes], HostArray], None]:
    def write(file: IO[bytes], x: HostArray) -> None:
        # repr keeps every digit, and a decimal point, without which "1,5" would be ambiguous.
        rows = (x if x.ndim == 2 else x[:, None]).tolist()
        file.writelines(f"{delimiter.join(map(repr, row))}\n".encode() for row in rows)

    return write


WRITERS: dict[str, Callable[[IO[bytes], HostArray], None]] = {
    ".npy": np.save,
    ".npz": lambda file, x: np.savez(file, x=x),
    ".mtx": _matrix_market,
    ".mtx.gz": _gzipped_matrix_market,
    ".csv": _text(","),
    ".tsv": _text("\t"),
    ".txt": _text(" "),
}


def writer_for(path: Path, dimensions: int = 2) -> Callable[[IO[bytes], HostArray], None]:
    suffixes = list(WRITERS) if dimensions <= 2 else [".npy", ".npz"]
    for suffix in suffixes:
        if path.name.lower().endswith(suffix):
            return WRITERS[suffix]
    raise ValueError(f"{path}: the name must end in one of {', '.join(suffixes)}.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete."""
    path = path.resolve()
    temporary = path.with_name(f".gpucg-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    try:
        os.replace(temporary, path)
    except OSError as error:  # Another program may have opened it during the solve.
        raise OSError(error.errno, f"{error.strerror}; the result is in {temporary}", str(path)) from None
