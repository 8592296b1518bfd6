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
_QUALIFIED = re.compile(r"([<>=~≈≤≥±*]+|(ca|approx|about|circa)\.? )\s*[-+]?[.,]?\d", re.IGNORECASE)
_QUANTITY = re.compile(r"[-+]?\d+([.,]\d+)? ?[^\d\s.,][^\s.,]*")
_INDEX_NAME = re.compile(
    r"((node|dof|row|point|vertex|unknown)[ _]?)?(id|index|idx|no\.?|nr\.?|number)?", re.IGNORECASE
)
_NOTES_NAME = re.compile(r"(note|comment|remark)s?", re.IGNORECASE)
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
    # A label in a legacy code page has been read as Latin-1, in which it may start with any two symbols.
    is_foreign = len(cell) > 1 and min(cell[:2]) > "\x7f"
    is_word = (cell[:1].isalpha() or is_foreign) and not (
        MISSING.fullmatch(cell) or STARTS_A_NUMBER.match(cell)
    )
    return is_word or bool(_DATE.fullmatch(cell))


def is_name(line: str) -> bool:
    """Whether a line is more like the name of one column than like a title."""
    is_word = re.fullmatch(r'"[^"]*"|[^\s,]+( ?[(\[].*[)\]])?', line)
    return bool(is_word) and not (line.isalpha() and line.istitle())


def could_be_a_value(cell: str) -> bool:
    return bool(MISSING.fullmatch(cell)) or any(number(cell, decimal) is not None for decimal in ".,")


def is_qualified_number(cell: str) -> bool:
    """Such as ``<0.1`` or ``ca. 3``: it was meant as a value, so it is no column name."""
    return bool(_QUALIFIED.match(cell))


def is_quantity(cell: str) -> bool:
    """Such as ``10 Hz``, which may name a column."""
    return bool(_QUANTITY.fullmatch(cell)) and not could_be_a_value(cell)


def names_an_index(name: str) -> bool:
    return bool(name and _INDEX_NAME.fullmatch(name))


def names_notes(name: str) -> bool:
    return bool(_NOTES_NAME.fullmatch(name))
