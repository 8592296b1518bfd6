"""A file's bytes and text, and the limit on what it may ask for."""

import codecs
import contextlib
import gzip
import os
import zlib
from pathlib import Path

_CHUNK = 1 << 24
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Malformed(ValueError):
    """`read_matrix` adds the file's name."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def memory_limit() -> int:
    """Half of the memory of the machine, or of the container if that is less."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=32 << 30) // 2


def require_fits(size: int, what: str, line: int | None = None) -> None:
    if size > (limit := memory_limit()):
        raise Malformed(
            f"{what} would take {size >> 20:,} MiB, and the limit is half of this machine's memory, "
            f"{limit >> 20:,} MiB",
            line,
        )


def read_bytes(path: Path) -> bytes:
    """The content, decompressed if it is gzipped, whatever the file is called."""
    with path.open("rb") as file:
        compressed = file.peek(2)[:2] == b"\x1f\x8b"
        stream, chunks, size = gzip.GzipFile(fileobj=file) if compressed else file, [], 0
        try:
            while chunk := stream.read(_CHUNK):
                size += len(chunk)
                require_fits(size, "the content")
                chunks.append(chunk)
        except EOFError:
            raise Malformed("the gzip data is truncated; copy or download the file again") from None
        except (gzip.BadGzipFile, zlib.error) as error:
            raise Malformed(f"the gzip data is damaged ({error})") from None
    return b"".join(chunks)


def decode(data: bytes) -> str:
    """Text with plain newlines, spaces and minus signs. Numbers are ASCII in every legacy code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not encoding and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise Malformed(f"the {encoding.upper()} text is truncated or damaged") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text:
        raise Malformed("this is not Matrix Market, .npy, .npz or delimited text; save it as one of those")
    if not text.isascii():
        text = text.translate({0xFEFF: None, 0x200B: None, 0xA0: " ", 0x202F: " ", 0x2212: "-"})
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
