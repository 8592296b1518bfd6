"""A file's text, and the limit on what it may ask for."""

import codecs
import re

from gpucg.machine import total_memory

_BYTES_PER_ENTRY = 32
_BYTES_PER_ROW = 32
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
    """Half of the memory of the machine, or of what its container or ulimit allows if that is less."""
    return total_memory() // 2


def require_fits(size: int, what: str, line: int | None = None) -> None:
    limit = memory_limit()
    if size > limit:
        raise Malformed(
            f"{what} would take {size >> 20:,} MiB, and the limit is half of the memory at hand, "
            f"{limit >> 20:,} MiB",
            line,
        )


def require_sparse_fits(shape: tuple[int, int], entries: int, line: int | None = None) -> None:
    size = _BYTES_PER_ENTRY * entries + _BYTES_PER_ROW * max(shape)
    require_fits(size, f"a {shape[0]} x {shape[1]} matrix with {entries} entries", line)


def plain_spaces(text: str) -> str:
    return text if text.isascii() else re.sub(r"[^\S\n\t]", " ", text)


def decode(data: bytes) -> str:
    """Text with plain newlines and minus signs. Numbers are ASCII in every legacy code page."""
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
        raise Malformed("this is not Matrix Market, .npy, .npz, .mat or text; save it as one of those")
    if not text.isascii():
        text = text.translate({0xFEFF: None, 0x200B: None, 0x2212: "-"})
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.removesuffix("\x1a")
