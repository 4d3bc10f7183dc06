"""Numbers as people write them, with a decimal point or a decimal comma."""

import math
import re

PLAIN = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d+)(?:[eE][-+]?\d+)?")

_MINUS = str.maketrans(dict.fromkeys("−–—‐‑‒－﹣", "-"))
_FRACTION = re.compile(r"([-+]?\d{1,300})/([1-9]\d{0,299})")
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity|∞)|n/?a|null|none|#\w[\w/]*[!?]?|[-?]*", re.IGNORECASE
)


def _grouped(thousands: str, decimal: str) -> re.Pattern[str]:
    return re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{thousands} \xa0\u202f'’])\d{{3}}(?:\1\d{{3}})*(?:[{decimal}]\d*)?"
    )


_GROUPED = {".": _grouped(",", "."), ",": _grouped(".", ",")}


def with_plain_minus(text: str) -> str:
    return text if text.isascii() else text.translate(_MINUS)


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value if `decimal` is the decimal mark, or None if it is no finite number."""
    cell = with_plain_minus(cell)
    if cell.endswith("%") and cell.count("%") == 1:
        value = parse(cell[:-1].rstrip(), decimal)
        return None if value is None else value / 100
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    elif fraction := _FRACTION.fullmatch(cell):
        return int(fraction[1]) / int(fraction[2])
    if decimal == ",":
        cell = "" if "." in cell else cell.replace(",", ".")
    return value if PLAIN.fullmatch(cell) and math.isfinite(value := float(cell)) else None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the marks that programs write for no value."""
    return bool(_MISSING.fullmatch(with_plain_minus(cell)))


def is_name(cell: str) -> bool:
    """A cell with a letter, or with a symbol and no digit. "1.2.3" and "$5" are spoilt numbers."""
    if is_number(cell) or is_missing(cell) or PLAIN.fullmatch(cell):
        return False
    return any(map(str.isalpha, cell)) or not any(map(str.isdigit, cell))
