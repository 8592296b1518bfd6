"""Tables of numbers, as spreadsheets and scripts in any locale write them."""

import csv
import re

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.io.content import Malformed

_STARTS_A_NUMBER = re.compile(r"""[\s"'(]*[-+]?([.,]?\d|(nan|inf|infinity)(?![^\s,;|"]))""", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_AMBIGUOUS = "is ambiguous: its comma may {}; say which with --decimal (decimal= in Python), '.' or ','"

Bracket = tuple[int, str]


def parse(text: str, decimal: str | None, rows: int | None = None) -> HostArray:
    """One column is returned as a vector. `rows`, if known, reveals a header of column numbers."""
    lines = [
        (number, line.partition("#")[0] if " #" in line else line)
        for number, line in enumerate(text.split("\n"), 1)
    ]
    lines = [
        line
        for line in lines
        if line[1].strip(' \t,;|"') and not re.match(r"\s*(%|#(?![A-Z/0]+[!?A]))", line[1])
    ]
    first = next(
        (index for index, (_, line) in enumerate(lines) if _STARTS_A_NUMBER.match(line.lstrip(",;|\t "))),
        None,
    )
    if first is None:
        raise Malformed("there is no row of numbers in it", lines[0][0] if lines else None)
    heading, lines = lines[:first], lines[first:]
    delimiter = _delimiter(lines, heading[-1][1] if heading else None, decimal)
    table = [(number, _cells(line, delimiter, number)) for number, line in lines]
    names = _cells(heading[-1][1], delimiter, heading[-1][0]) if heading else []
    if table[0][1][:2] == ["", "0"] and len(table) > 1 and table[1][1][0]:  # pandas, with default labels.
        names = table.pop(0)[1]
    elif len(names) == len(table[0][1]) > 1 and delimiter and names[0] and any(map(_is_plain_number, names)):
        raise Malformed(f"{names[0]!r:.40} is not a number", heading[-1][0])
    width = max(len(cells) for _, cells in table)
    used = [index for index in range(width) if any(cells[index:][:1] not in ([], [""]) for _, cells in table)]
    if delimiter and len(names) == width > len(used) and all(names):  # Dropping it would renumber the others.
        name = next(name for index, name in enumerate(names) if index not in used)
        raise Malformed(f"the column {name!r:.40} has no values", heading[-1][0])
    labels = [cells[0] for _, cells in table]
    if (
        names[:1] == [""]
        and len(used) > 1
        and labels in ([str(i + start) for i in range(len(table))] for start in (0, 1))
    ):
        used = used[1:]  # Row labels under an empty heading.
    decimal = decimal or _decimal_mark(table, delimiter)
    values = np.array([_row(cells, used, decimal, number) for number, cells in table])
    if rows is not None and len(values) == rows + 1 and table[0][1] == [str(index) for index in range(width)]:
        values = values[1:]
    return values[:, 0] if values.shape[1] == 1 else values


def _is_plain_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", cell, re.IGNORECASE))


def _delimiter(lines: list[Bracket], heading: str | None, decimal: str | None) -> str | None:
    """None stands for white space."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for _, line in lines]
    for mark in ";|":
        if any(mark in line for line in bare):
            return mark
    has_commas = any("," in line for line in bare)
    if any(re.search(r"[^,\s] *\t *[^,\s]", line) for line in bare):
        return "\t"
    if any('",' in line or ',"' in line for _, line in lines) and has_commas:
        return ","
    if not has_commas or decimal == "," or any(re.search(r"[^,\s] +[^,\s]", line) for line in bare):
        return None
    pairs = [re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line) for line in bare]
    if decimal == "." or not all(pairs) or (heading and "," in heading):
        return ","
    # Every line is like 1,5. Two columns of integers would never be uneven, padded or scaled.
    if any("," not in line or re.search(r",0\d|[eE]|^-0,", line) for line in bare) or heading:
        return None
    raise Malformed(f"{bare[0]!r} " + _AMBIGUOUS.format("mark decimals or separate two columns"), lines[0][0])


def _cells(line: str, delimiter: str | None, number: int) -> list[str]:
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.split()
        )
    except csv.Error as error:
        raise Malformed(str(error), number) from None
    return [cell.strip(" \t\"'") for cell in cells]


def _decimal_mark(table: list[tuple[int, list[str]]], delimiter: str | None) -> str:
    cells = [(number, cell) for number, row in table for cell in row]
    with_comma = [(number, cell) for number, cell in cells if "," in cell]
    if not with_comma:
        return "."
    if not all(_GROUPED["."].fullmatch(cell) for _, cell in with_comma):
        return ","
    if any(("." in cell and not _GROUPED[","].fullmatch(cell)) or cell.count(",") > 1 for _, cell in cells):
        return "."
    if delimiter == ";":
        return ","
    number, cell = with_comma[0]
    raise Malformed(f"{cell!r} " + _AMBIGUOUS.format("mark decimals or thousands"), number)


def _row(cells: list[str], used: list[int], decimal: str, line: int) -> list[complex]:
    if any(index >= len(cells) or not cells[index] for index in used):
        found = sum(map(bool, cells))
        raise Malformed(f"a value is missing: there are {found} where other rows have {len(used)}", line)
    return [_number(cells[index], decimal, line) for index in used]


def _number(cell: str, decimal: str, line: int) -> complex:
    text = re.sub(rf"[^-+\d{decimal}]", "", cell) if _GROUPED[decimal].fullmatch(cell) else cell
    if decimal == "," and "." in text:
        raise Malformed(
            f"{cell!r:.40} is ambiguous: it has a point, but other numbers have decimal commas", line
        )
    text = text.replace(decimal, ".").lower().replace("d", "e").replace("_", "?")
    try:
        return (
            complex(text[:-1] + "j" if text.endswith("i") else text)
            if re.search(r"\d[ij]", text)
            else float(text)
        )
    except ValueError:
        raise Malformed(f"{cell!r:.40} is not a number", line) from None
