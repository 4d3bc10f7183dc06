"""A payoff matrix from CSV, TSV or columns of text."""

import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from torch_vi.cli.payoffs import cells, lookalikes, numbers
from torch_vi.cli.payoffs.base import MOST_STRATEGIES, Hints, PayoffFile, check_shape
from torch_vi.cli.payoffs.cells import Row
from torch_vi.cli.payoffs.layout import Layout, find_layout

_HEAD = 200  # the rows from which the layout is found
_COMMENT = re.compile(r"\s*(# +[^\s,;|]|```)")  # NumPy's header, and Markdown's fence


def read_table(path: Path, lines: list[str], hints: Hints) -> PayoffFile:
    if declared := cells.declared_delimiter(lines):
        lines = ["\n", *lines[1:]]
    comments = [number for number, line in enumerate(lines, start=1) if _COMMENT.match(line)]
    lines = ["\n" if _COMMENT.match(line) else line for line in lines]
    if not hints.decimal:
        lookalikes.refuse_pairs(path, lines)
    delimiter = hints.delimiter or declared or cells.find_delimiter(path, lines)
    if delimiter == hints.decimal == "," and not (hints.delimiter or any('"' in s for s in lines)):
        delimiter = ";"  # a single column of decimal commas
    head = list(itertools.islice(cells.rows(path, lines, delimiter), _HEAD))
    layout = find_layout(path, head, hints.names)
    passed = [*comments, *layout.titles]

    body: Iterable[Row] = _body(path, cells.rows(path, lines, delimiter), layout, passed)
    if not hints.names and layout.span.stop - layout.span.start <= lookalikes.MOST_LIST_COLUMNS:
        body = list(itertools.islice(body, MOST_STRATEGIES + 1))
        lookalikes.refuse_list(path, [row.cells for row in body], layout)

    reader, names, places = _Values(path, delimiter, hints.decimal), [], []
    for line, row in body:
        places.append(line)
        if layout.has_row_names:
            names.append(row.pop(0))
        reader.add(line, row, first_column=layout.span.start + layout.has_row_names + 1)
    matrix, decimal = reader.finish()
    for kind, listed, values in (("row", names, matrix), ("column", layout.column_names, matrix.T)):
        if listed:
            lookalikes.refuse_margin(path, kind, listed[-1], values, is_told=bool(hints.names))

    if passed and not hints.decimal:  # the numbers in a remark may have hidden the pairs
        lookalikes.refuse_pairs(path, [lines[number - 1] for number in places])

    notes = ["Its numbers have decimal commas."] if decimal == "," else []
    if True in reader.units:
        notes.append("Its percentages are read as fractions: 50% is 0.5.")
    file = PayoffFile(matrix, names or None, layout.column_names, notes)
    if not hints.names:
        lookalikes.refuse_two_matrices(path, file, places)
        notes += _doubts(matrix, layout)
    if passed:
        listing = ", ".join(map(str, sorted(passed)[:10]))
        notes.append(f"Line{'s' * (len(passed) > 1)} {listing} held no payoffs.")
    return file


def _doubts(matrix: np.ndarray, layout: Layout) -> list[str]:
    """Evenly rising numbers on the rim are more likely payoffs than names, but not surely."""
    rims = [("row", matrix[0], layout.column_names), ("column", matrix[:, 0], layout.has_row_names)]
    return [
        f"The first {kind} was read as payoffs. If it holds names, give --names."
        for kind, values, is_named in rims
        if not is_named and min(matrix.shape) > 1 and values[0] >= 0 and _rise_evenly(values)
    ]


def _rise_evenly(values: np.ndarray) -> bool:
    steps = np.diff(values / 2)  # which cannot overflow
    return bool(steps[0] > 0 and (steps == steps[0]).all() and (len(values) > 2 or values[1] == 1))


def _body(path: Path, rows: Iterator[Row], layout: Layout, passed: list[int]) -> Iterator[Row]:
    """The rows of payoffs. Comments, and a remark below the table, go into `passed`."""
    span, remark = layout.span, None
    width = span.stop - span.start
    for line, row in rows:
        if line < layout.first_line:
            continue
        filled = [cell for cell in row if cell]
        is_words = not any(map(numbers.is_number, filled)) and numbers.is_name(filled[0])
        if is_words and filled[0].startswith("#"):
            passed.append(line)
        elif is_words and len(filled) == 1 and width > 1 and not layout.has_row_names:
            remark = remark or Row(line, row)
            passed.append(line)
        elif remark:
            raise ValueError(f"{path}, line {remark.line}: a line of text interrupts the payoffs")
        elif len(row) < span.stop or any(row[: span.start]) or any(row[span.stop :]):
            raise ValueError(
                f"{path}, line {line} has {len(row)} cell{'s' * (len(row) > 1)}, but the "
                f"other rows have {span.stop}"
            )
        else:
            yield Row(line, row[span])


class _Values:
    """Reads the cells with both decimal marks, until one of them fails."""

    def __init__(self, path: Path, delimiter: str, decimal: str | None) -> None:
        self._path, self._delimiter = path, delimiter
        self._readings: dict[str, list[np.ndarray]] = {mark: [] for mark in decimal or ".,"}
        self._doubt: tuple[int, str] | None = None  # the first cell on which the marks disagree
        self._decided = ""
        self.units: dict[bool, str] = {}  # a cell with a percent sign, and one without

    def add(self, line: int, row: list[str], *, first_column: int) -> None:
        read = {mark: [numbers.parse(cell, mark) for cell in row] for mark in self._readings}
        for mark, values in read.items():
            if None not in values:
                self._readings[mark].append(np.array(values))
            elif len(self._readings) > 1 and not all(None in other for other in read.values()):
                del self._readings[mark]
                self._decided = f" Line {line} has a decimal {'comma' if mark == '.' else 'point'}."
            else:
                raise self._refusal(line, row, first_column, values)
        if len(self._readings) > 1 and not self._doubt:
            pairs = zip(row, *read.values(), strict=True)
            self._doubt = next(((line, cell) for cell, a, b in pairs if a != b), None)
        values = next(iter(self._readings.values()))[-1].tolist()
        self.units |= {cell[-1] == "%": cell[-40:] for cell in itertools.compress(row, values)}
        if len(self.units) > 1:
            raise ValueError(
                f"{self._path}, line {line}: {self.units[True]!r} is a percentage, and "
                f"{self.units[False]!r} is not. Write all payoffs alike, or if some of these are "
                "names, give --names"
            )
        count = len(next(iter(self._readings.values())))
        check_shape(self._path, (count, len(row)), count * len(row))

    def finish(self) -> tuple[np.ndarray, str]:
        """The matrix, and its decimal mark."""
        mark = next(iter(self._readings))
        if len(self._readings) > 1 and self._doubt:
            line, cell = self._doubt
            # Semicolons go with decimal commas, and other delimiters with decimal points.
            mark = "," if self._delimiter == ";" else "."
            if mark not in cell:
                raise ValueError(
                    f"{self._path}, line {line}: {cell[:40]!r} may have a decimal mark or a "
                    "thousands separator. Say which is the decimal mark with --decimal . or "
                    "--decimal ,"
                )
        return np.stack(self._readings[mark]), mark

    def _refusal(
        self, line: int, row: list[str], first: int, values: list[float | None]
    ) -> ValueError:
        index = next((i for i, cell in enumerate(row) if not numbers.is_number(cell)), None)
        if index is None:
            index = values.index(None)
            cause = f"{row[index][:40]!r} lacks the others' decimal mark.{self._decided}"
        elif row[index]:
            cause = f"{row[index][:40]!r} is not a finite number"
        else:
            cause = "the cell is empty. Write 0 if that is meant"
        return ValueError(f"{self._path}, line {line}, column {first + index}: {cause}")
