"""Unpacking a file in memory, whatever it is called, and within the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

from gpucg.io.content import Malformed, require_fits

_CHUNK = 1 << 24
_MOST_LAYERS = 4
_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_DAMAGE = (
    OSError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
    RuntimeError,
    ValueError,
    OverflowError,
)


def unpack(path: Path) -> tuple[bytes, str]:
    """The innermost content, and its name."""
    with path.open("rb") as file:
        data = _read_all(file)
        name = path.name
    for _ in range(_MOST_LAYERS):
        kind = next((kind for kind, (mark, _) in _COMPRESSIONS.items() if re.match(mark, data)), "")
        kind = kind or ("zip" if is_zip(data) else "tar" if data[257:262] == b"ustar" else "")
        try:
            if kind in _COMPRESSIONS:
                data = _read_all(_COMPRESSIONS[kind][1](io.BytesIO(data)))
                name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
            elif inner := kind and (_from_zip if kind == "zip" else _from_tar)(data, name):
                data, name = inner
            else:
                return data, name
        except Malformed:
            raise
        except (EOFError, *_DAMAGE) as error:
            raise Malformed(
                f"the {kind} data is truncated or damaged ({error}); copy or download it again"
            ) from None
    raise Malformed("it is packed too many times over; unpack it first")


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def _read_all(stream: Any) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        require_fits(content.tell() + len(chunk), "the content")
        content.write(chunk)
    return content.getvalue()


def _from_zip(data: bytes, name: str) -> tuple[bytes, str] | None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.filename: member for member in archive.infolist() if member.filename[-1:] != "/"}
        if all(member.endswith(".npy") for member in members):
            return None  # It is an .npz file.
        if members.keys() & {"[Content_Types].xml", "content.xml"}:
            raise Malformed("this is a spreadsheet or a document; export the table as CSV")
        chosen = _choose(list(members), name)
        require_fits(members[chosen].file_size, f"{chosen!r:.60}")
        return _read_all(archive.open(members[chosen])), chosen


def _from_tar(data: bytes, name: str) -> tuple[bytes, str]:
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        members = {member.name: member for member in archive if member.isfile()}
        chosen = _choose(list(members), name)
        require_fits(members[chosen].size, f"{chosen!r:.60}")
        return _read_all(archive.extractfile(members[chosen])), chosen


def _choose(members: list[str], archive: str) -> str:
    """The only file of data, or as in SuiteSparse's archives, the one named after its folder."""
    ignored = r"(?i)(^|/)(\._|\.DS_Store|__MACOSX/|readme|licen[cs]e)"
    paths = [PurePosixPath(member) for member in members if not re.search(ignored, member)]
    stem = PurePosixPath(archive).name.partition(".")[0]
    named = [path for path in paths if path.stem in (path.parent.name, stem)]
    chosen = named or paths
    if len(chosen) != 1:
        listed = ", ".join(path.name for path in paths) or "no data"
        raise Malformed(
            f"the archive is ambiguous, as it holds {listed!r:.120}; unpack the file that you want"
        )
    return next(member for member in members if PurePosixPath(member) == chosen[0])
