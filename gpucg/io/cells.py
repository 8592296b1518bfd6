"""What one cell of a table is: a number in some locale, a missing value, or a label."""

import re

_SPECIAL = r"(?:nan|inf(?:inity)?)"
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '’])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_REAL = {mark: rf"(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][-+]?\d+)?|{_SPECIAL})" for mark in ".,"}
_NUMBER = {
    mark: re.compile(rf"[-+]?{real}(?:(?:[-+]{real})?[ij])?", re.IGNORECASE | re.ASCII)
    for mark, real in _REAL.items()
}
# What spreadsheets, R and pandas write for a value that they do not have.
MISSING = re.compile(
    r"#(n[/.]?[avdb]|¡?\w+(/0)?[!?])|<?n[/.]?a\.?>?|nat|null|none|missing|[-?.]", re.IGNORECASE
)
STARTS_A_NUMBER = re.compile(rf"""[\s"'($€£]*[-+]?([.,]?\d|{_SPECIAL}(?![^\s,;|"]))""", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}([ T]\d.*)?|\d\d?:\d\d(:\d\d)?")


def is_grouped(cell: str, decimal: str) -> bool:
    """It has marks between its thousands."""
    return bool(_GROUPED[decimal].fullmatch(cell))


def number(cell: str, decimal: str) -> complex | None:
    if is_grouped(cell, decimal):
        cell = re.sub(rf"[^-+\d{decimal}]", "", cell)
    elif cell[:1] + cell[-1:] == "()" and cell[-2] in "ij":  # Around a real number, they would mean minus.
        cell = cell[1:-1]
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    text = cell.replace(decimal, ".").lower().replace("d", "e")
    return complex(text[:-1] + "j") if text[-1] in "ij" else float(text)


def is_label(cell: str) -> bool:
    """Text that no locale would take for a number."""
    is_word = cell[:1].isalpha() and not (MISSING.fullmatch(cell) or STARTS_A_NUMBER.match(cell))
    return is_word or bool(_DATE.fullmatch(cell))


def is_name(line: str) -> bool:
    """Whether a line is more like the name of one column than like a title."""
    is_word = re.fullmatch(r'"[^"]*"|[^\s,]+( ?[(\[].*[)\]])?', line)
    return bool(is_word) and not (line.isalpha() and line.istitle())
