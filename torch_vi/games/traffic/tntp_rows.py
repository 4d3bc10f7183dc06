"""Cutting the rows of a TNTP network into cells, so that each cell stays in its column.

A value that is left out or written in two parts would move all later ones. It shows in the number
of cells, which must therefore be the same in every row.
"""

import re
import statistics
import warnings
from collections.abc import Sequence

from torch_vi.games.traffic.tntp_header import USUAL_WIDTH, Header

_SHORT_WIDTH = 7  # a row of the usual columns may end after the power
_THOUSANDS = re.compile(r"\d \d{3}\b")
# A space before three digits may be a thousands separator. It divides no cell between tabs, and a
# no-break space there divides none at all.
_WORD_BETWEEN_TABS = re.compile(r"(?:\S|(?<=\d)\s(?=\d{3}\b))+")
_WORD = re.compile(r"(?:\S|(?<=\d)[^\S ](?=\d{3}\b))+")


def records(line: str) -> list[str]:
    """A semicolon ends a row, and the tab before it is no empty cell."""
    return [record.lstrip() for record in re.split(r"\t? ?;", line) if record.strip()]


def cut(rows: Sequence[tuple[str, str]], header: Header) -> list[list[str]]:
    """The cells of each row. A row comes with its place."""
    table = [_cells(record) for _, record in rows]
    width = expected = header.width or USUAL_WIDTH
    fitted = [_fitted(cells, width) or _mended(cells, width, header) for cells in table]
    if 2 * fitted.count(None) > len(fitted):
        width = statistics.mode(map(_extent, table))
        fitted = [_fitted(cells, width) for cells in table]
    for (place, _), cells, row in zip(rows, table, fitted, strict=True):
        if row is None:
            raise ValueError(
                f"{place} has {_extent(cells)} values, but the table has {width} columns. Give "
                "each row one value for each column, with no thousands separators"
            )
    if width > expected or (header.width and width < expected):
        _doubt_the_header(rows, width, header)
    return [row for row in fitted if row]


def _cells(record: str) -> list[str]:
    word = _WORD_BETWEEN_TABS if "\t" in record.strip() else _WORD
    return [text for cell in record.split("\t") for text in word.findall(cell) or [""]]


def _extent(cells: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return max(count for count, cell in enumerate(cells, start=1) if cell)


def _fitted(cells: list[str], width: int) -> list[str] | None:
    return cells[:width] if _extent(cells) <= width <= len(cells) else None


def _mended(cells: list[str], width: int, header: Header) -> list[str] | None:
    """A full row that is aligned with more tabs, or a row of just the usual first columns."""
    values = list(filter(None, cells))
    may_have_gaps = len(values) < _extent(cells) <= width
    may_be_short = header.is_usual and width == USUAL_WIDTH and not may_have_gaps
    return (
        values if len(values) == width or (may_be_short and len(values) == _SHORT_WIDTH) else None
    )


def _doubt_the_header(rows: Sequence[tuple[str, str]], width: int, header: Header) -> None:
    """The rows agree with each other, but not with the header, or with the usual columns."""
    expected = header.width or USUAL_WIDTH
    named = f"the header has {expected} names" if header.width else f"a link has {expected} columns"
    mismatch = f"{rows[0][0]} has {width} values, but {named}"
    may_be_split = width > expected and all(_THOUSANDS.search(record) for _, record in rows)
    if may_be_split or not header.is_usual:
        raise ValueError(
            f"{mismatch}. Give each column one name in a header, with tabs between the names, and "
            "write no thousands separators"
        )
    warnings.warn(f"{mismatch}. The rows are read in the usual order.", stacklevel=5)
