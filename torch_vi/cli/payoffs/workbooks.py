"""A sheet of an Excel workbook, as the lines of a table with tabs between its cells."""

import re
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

from torch_vi._utils import checks
from torch_vi.cli.payoffs.base import MOST_ENTRIES, Hints, naming_damage
from torch_vi.cli.payoffs.numbers import is_number

_MOST_ROWS = 2**20  # of a sheet in Excel

_Sheet = dict[int, dict[int, Any]]
"""The values by row and column. A file also lists empty cells, if they have a format."""


def read_sheet(path: Path, hints: Hints) -> tuple[str, list[str]]:
    """The name and the lines of the sheet that the user chose, or of the only one with numbers."""
    sheets = _sheets(path, hints.sheet, data_only=True)
    texts = {name: _texts(sheet, hints.decimal or ".") for name, sheet in sheets.items()}
    names = [n for n in texts if any(any(map(is_number, r.values())) for r in texts[n].values())]
    formulas = _sheets(path, names[0] if len(names) == 1 else hints.sheet, data_only=False)
    names = names or [name for name, sheet in formulas.items() if _texts(sheet, ".")]
    if len(names) != 1:
        if names or hints.sheet:
            raise ValueError(f"{path}: choose one of the sheets {names or [*sheets]} with --sheet")
        raise ValueError(f"{path} has no numbers")
    (name,) = names

    # Only a spreadsheet program computes formulas. Other programs store no result, or 0.
    results = {
        stored
        for number, row in formulas[name].items()
        for column, written in row.items()
        if written != (stored := sheets[name].get(number, {}).get(column))
    }
    if None in results or results == {0}:
        raise ValueError(
            f"{path} has formulas whose results are missing or all 0. Recalculate and save it in a "
            "spreadsheet program, or replace the formulas with their values"
        )
    width = max(map(max, texts[name].values()), default=0)
    if width * len(texts[name]) > MOST_ENTRIES:
        raise ValueError(f"{path} spans more than the limit of {MOST_ENTRIES:,} cells")
    lines = ["\n"] * max(texts[name], default=1)
    for number, row in texts[name].items():
        lines[number - 1] = "\t".join(row.get(column + 1, "") for column in range(width)) + "\n"
    return name, lines


def _sheets(path: Path, name: str | None, *, data_only: bool) -> dict[str, _Sheet]:
    """The values of the named sheet, or of those that are not hidden."""
    load = checks.optional_module("openpyxl", extra="solve").load_workbook
    with (
        path.open("rb") as file,  # given a path, openpyxl would go by its suffix
        warnings.catch_warnings(action="ignore"),  # about styles and other parts that are not read
        naming_damage(path, SyntaxError, AttributeError),
        closing(load(file, read_only=True, data_only=data_only)) as book,
    ):
        sheets: dict[str, _Sheet] = {sheet.title: {} for sheet in book.worksheets}
        for sheet in book.worksheets:
            if sheet.title == name or (name is None and sheet.sheet_state == "visible"):
                sheet.reset_dimensions()  # some programs declare too few cells
                for number, row in enumerate(sheet.rows, start=1):
                    if number > _MOST_ROWS:
                        raise ValueError(f"a sheet has more than {_MOST_ROWS:,} rows")
                    for cell in row:
                        # A formula whose result is the empty text has this type, and no value.
                        if cell.value is not None or cell.data_type == "str":
                            value = "" if cell.value is None else cell.value
                            sheets[sheet.title].setdefault(number, {})[cell.column] = value
    return sheets


def _texts(sheet: _Sheet, decimal: str) -> dict[int, dict[int, str]]:
    """Of the cells that show something."""
    texts = {
        number: {column: text for column, value in row.items() if (text := _text(value, decimal))}
        for number, row in sheet.items()
    }
    return {number: row for number, row in texts.items() if row}


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):  # 1.234 could be taken for thousands, and 1.2340 cannot
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(value)).replace(".", decimal)
    text = " ".join(str(value).split())
    return '"{}"'.format(text.replace('"', '""')) if '"' in text else text
