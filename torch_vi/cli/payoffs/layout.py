"""Which of a table's lines and columns are titles and names, and which are payoffs."""

import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch_vi.cli.payoffs.cells import Row
from torch_vi.cli.payoffs.numbers import is_missing, is_name, is_number

_CORNER = re.compile(
    r"id|index|no\.?|nr\.?|#|rows?|names?|labels?|strateg(y|ies)|actions?|unnamed: 0|.*[a-z] ?[/\\].*",
    re.IGNORECASE,
)
"""What people write above a column of row names."""
_SAY_WHICH = "Say which with --names none, rows, columns or both"


class Layout(NamedTuple):
    first_line: int
    """Of the payoffs."""
    span: slice
    """The cells of a row that are in use. Those outside it are empty."""
    has_row_names: bool
    column_names: list[str] | None
    titles: list[int]
    """The lines that were passed over."""


def find_layout(path: Path, rows: Sequence[Row], names: str | None) -> Layout:
    """From the table's first rows. `names` is what the user has said about them."""
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        raise ValueError(
            f"{path} has no numbers" + (f" up to line {rows[-1].line}" if rows else "")
        )
    left = min(next(i for i, cell in enumerate(row.cells) if cell) for row in numeric)
    width = statistics.mode(len(row.cells) for row in reversed(numeric))
    full = [row for row in rows if len(row.cells) == width and row.line >= _heading(rows, numeric)]
    while width > left + 1 and not any(row.cells[width - 1] for row in full):
        width -= 1  # each line ends with a delimiter
    table = [Row(row.line, _trimmed(row.cells, width)[left:]) for row in rows]

    start = _first_row(table, width - left)
    titles, header, body = table[:start], None, table[start:]
    if titles and _is_heading(titles[-1].cells, width - left):
        header = titles.pop()
    elif names in ("columns", "both") or (names is None and _is_numbered_heading(path, body)):
        header, *body = body
    if not body:
        raise ValueError(f"{path} has names, but no payoffs")

    has_row_names = names in ("rows", "both") if names else _has_row_names(path, header, body)
    count = width - left - has_row_names
    if not count:
        raise ValueError(f"{path} has names, but no payoffs")
    column_names = header.cells[-count:] if header and len(header.cells) >= count else None
    lines = [row.line for row in titles]
    return Layout(body[0].line, slice(left, width), has_row_names, column_names, lines)


def _heading(rows: Sequence[Row], numeric: Sequence[Row]) -> int:
    """The line before the first with a number. A name there keeps an empty column from passing."""
    return max((row.line for row in rows if row.line < numeric[0].line), default=0)


def _trimmed(cells: list[str], width: int) -> list[str]:
    return cells if any(cells[width:]) else cells[:width]


def _first_row(table: Sequence[Row], width: int) -> int:
    """The position of the first row that is, or is meant to be, one of payoffs."""
    are_named = all(is_name(row.cells[0]) for row in table[-2:] if row.cells)
    for index, (_, cells) in enumerate(table):
        values = [cell for cell in cells if cell]
        if not any(map(is_number, values)) and (
            any(map(is_name, values[are_named:])) or len(values) <= are_named
        ):
            continue  # words alone: a title or the names
        if not cells[0] and any(map(is_name, values)):
            continue  # names of which some are numbers
        if is_name(values[0]) and len(values) != width:
            later = (row.cells for row in table[index + 1 : index + 4])
            if not are_named or any(_is_heading(row, width) for row in later):
                continue  # a title with a number in it
        return index
    return len(table) - 1


def _is_heading(cells: list[str], width: int) -> bool:
    """Whether a row names the columns, with or without a cell above the rows' names."""
    has_words = any(map(is_name, cells[1:] or cells)) and all(cells[1:])
    return has_words and len(cells) in (width, width - 1) and (width == 1 or len(cells) > 1)


def _is_numbered_heading(path: Path, body: Sequence[Row]) -> bool:
    """Whether the first row holds names that are numbers, as pandas writes them."""
    (line, (corner, *labels)), rest = body[0], body[1:]
    if not rest or not labels:
        return False
    firsts = [row.cells[0] for row in rest]
    are_named = all(map(is_name, firsts))
    if _CORNER.fullmatch(corner) and (
        _counts(labels) or not are_named or (len(corner) > 1 and _ascend(labels))
    ):
        return True
    if not corner and are_named:
        return True
    if not is_number(corner) and not are_named:
        if _counts(labels) and _counts(firsts):
            return True
        raise ValueError(
            f"{path}, line {line}: the first cell is {repr(corner) if corner else 'empty'}. It may "
            f"be a missing payoff, or the corner between names that are numbers. {_SAY_WHICH}"
        )
    numbered = labels if are_named else [corner, *labels]
    if len(numbered) > 2 and _counts(numbered) and _are_decimals(rest):
        raise ValueError(
            f"{path}, line {line} may be payoffs, or the columns' numbers. {_SAY_WHICH}"
        )
    return False


def _has_row_names(path: Path, header: Row | None, body: Sequence[Row]) -> bool:
    firsts, width = [row.cells[0] for row in body], len(body[0].cells)
    if width == 1:
        return False
    if header and (
        len(header.cells) < width or not header.cells[0] or _CORNER.fullmatch(header.cells[0])
    ):
        return (
            len(header.cells) == width
            or not all(map(is_number, firsts))
            or _row_numbers(path, header, firsts)
        )
    if not any(map(is_number, firsts)):
        return not all(map(is_missing, firsts)) and any(map(is_name, firsts))
    if len(firsts) > 2 and _counts(firsts) and _are_decimals(body):
        raise ValueError(
            f"{path}: the first column may be payoffs, or the rows' numbers. {_SAY_WHICH}"
        )
    return 2 * sum(map(is_name, firsts)) > len(firsts)


def _row_numbers(path: Path, header: Row, firsts: list[str]) -> bool:
    """Under a heading that is one name short, as R writes it, a count is the rows' names."""
    if len(firsts) > 1 and _counts(firsts):
        return True
    raise ValueError(
        f"{path}, line {header.line} has one cell less than the rows. It may be a title, or the "
        f"first column may be names. {_SAY_WHICH}"
    )


def _counts(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    return any(list(cells) == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _ascend(cells: Sequence[str]) -> bool:
    return all(map(str.isdecimal, cells)) and sorted(set(cells), key=int) == list(cells)


def _are_decimals(rows: Sequence[Row]) -> bool:
    return all(re.search("[.,]", cell) for row in rows for cell in row.cells[1:])
