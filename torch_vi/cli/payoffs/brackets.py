"""A matrix as rows in brackets, as Python, JSON, NumPy and torch write it."""

import re
from pathlib import Path

import numpy as np

from torch_vi.cli.payoffs import numbers
from torch_vi.cli.payoffs.base import PayoffFile, check_shape

_KEYWORD = re.compile(r",(\s*+)\w++=(?:\([\d, ]*+\)|[^,()]++)(?=[,)])")  # such as dtype=float32
_CONSTRUCTOR = re.compile(
    r"(?i)(?<![\w.])(?:\w++\.)*+(?:as_?)?(?:array|matrix|tensor|float\d+|u?int\d+)\(([^()]*+)\)"
)
# A table may have brackets too, around words or in quotes.
_OPENING = re.compile(r"""(?i)(?<!["\[])\[(?=\s*+\[[^]]{0,200}?(?:\d|nan\b|inf\b))""")
_ROW = re.compile(r"[\s,]*+\[([^][]*+)\]")
_CLOSING = re.compile(r"[\s,]*+\]")
# Lines with words, and a label such as "A =". A sign or a factor would change the payoffs.
_TITLE = re.compile(r"(?:\s*+(?=.*[^\W\d]).*\n)*+\s*+(?:.*[:=])?\s*+")


def holds_brackets(lines: list[str]) -> bool:
    return bool(_OPENING.search(_plain(lines[:50])))


def read_brackets(path: Path, lines: list[str]) -> PayoffFile:
    text = _plain(lines)

    def refusal(position: int, cause: str) -> ValueError:
        line = text.count("\n", 0, position) + 1
        return ValueError(f"{path}, line {line}: {cause}")

    start = opening.start() if (opening := _OPENING.search(text)) else 0
    if dots := re.compile(r"\.\.\.|…").search(text, start):
        cause = "the dots stand for payoffs that were not printed. Save the matrix with numpy.save"
        raise refusal(dots.start(), cause)
    rows: list[np.ndarray] = []
    end = start + 1
    while row := _ROW.match(text, end):
        try:
            rows.append(_payoffs(row[1], len(rows[0]) if rows else None))
        except ValueError as error:
            raise refusal(row.start(1), f"row {len(rows) + 1} {error}") from None
        check_shape(path, (len(rows), len(rows[0])), len(rows) * len(rows[0]))
        end = row.end()
    if not (closing := _CLOSING.match(text, end)):
        rest = text[end:].lstrip(", \t\n")
        found = f"found {rest[:40]!r}" if rest else "the file ends"
        cause = f"expected a row of single payoffs such as [1, 2], or the last ], but {found}"
        raise refusal(len(text) - len(rest) if rest else end, cause)
    is_title = _TITLE.fullmatch(text, 0, start)
    if not is_title or text[closing.end() :].strip(",; \t\n"):
        cause = "there is more than a matrix here. Keep only one, from its first [ to its last ]"
        raise refusal(closing.end() if is_title else start, cause)
    return PayoffFile(np.stack(rows))


def _plain(lines: list[str]) -> str:
    """The text without comments and constructors, and with tuples as lists, line for line."""
    text = _KEYWORD.sub(r"\1", re.sub("#.*|```.*", "", "".join(lines)))
    text = _CONSTRUCTOR.sub(r"\1", _CONSTRUCTOR.sub(r"\1", text))  # of numbers, then of lists
    are_loose_rows = re.match(r"\s*+\[[^][(]++\] *+\n\s*+(?:\[|$)", text)  # printed one by one
    return f"[{text}]" if are_loose_rows else text.replace("(", "[").replace(")", "]")


def _payoffs(row: str, width: int | None) -> np.ndarray:
    cells = row.strip().removesuffix(",").split("," if "," in row else None)
    values = [numbers.parse(cell.strip(), ".") for cell in cells]
    for cell, value in zip(cells, values, strict=True):
        if value is None or len(cell.split()) > 1:
            raise ValueError(f"holds {cell.strip()[:40]!r}, which is not one finite number")
    if width is not None and len(cells) != width:
        raise ValueError(f"has {len(cells)} payoffs, but the first has {width}")
    return np.array(values)
