"""Payoffs on a sheet of a workbook."""

import datetime
import re

import openpyxl
import pytest

from tests.cli.files import members_of, saved, workbook, zipped

MATRIX = [[0, -1.5, 2], [1250.25, 0.5, -1]]
ROWS, COLUMNS = ["Größe 1", "b"], ["x", "y, or z", "w"]
SHEET = "xl/worksheets/sheet2.xml"  # the first that `workbook` adds


def test_a_workbooks_only_sheet_of_numbers_is_read_as_a_table(read):
    table = [["Title"], [], [None, None, *COLUMNS], [None, "Größe\n1", *MATRIX[0]]]
    table.append([None, "b", "1250.25", 0.5, -1])
    file = read(workbook(notes=[["Read me"]], hidden=[[1]], game=table))
    assert (file.matrix.tolist(), file.row_names, file.column_names) == (MATRIX, ROWS, COLUMNS)
    assert "sheet 'game'" in file.notes[0]


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_chosen_sheet_keeps_its_numbers_whatever_the_decimal_mark(read, decimal):
    content = workbook(first=[[1]], second=[['"a', 1.234, 2e-20]])
    file = read(content, sheet="second", decimal=decimal)
    assert (file.matrix.tolist(), file.row_names) == ([[1.234, 2e-20]], ['"a'])


def with_results(content, results):
    """As a spreadsheet program stores them, by formula."""
    members = members_of(content)
    for formula, result in results.items():
        kind = ' t="str"' if isinstance(result, str) else ""
        members[SHEET] = re.sub(
            f"><f>{formula}</f>(<v ?/>|<v></v>)".encode(),
            f"{kind}><f>{formula}</f><v>{result}</v>".encode(),
            members[SHEET],
        )
    return saved(zipped, members)


def test_a_formula_counts_with_its_stored_result(read):
    content = workbook(game=[[3, "=-A1", "=Z1"], ["=Z1"]])
    assert read(with_results(content, {"-A1": -3, "Z1": ""})).matrix.tolist() == [[3, -3]]
    with pytest.raises(ValueError, match="results are missing"):
        read(with_results(content, {"-A1": -3}))


@pytest.mark.parametrize(
    ("place", "value"),
    [("C1", None), ("A3", ""), ("XFD1", " \xa0"), ("XFD5000", None), ("AZ1048576", None)],
)
def test_an_empty_cell_with_a_format_does_not_count(read, place, value):
    book = openpyxl.Workbook()
    book.active.append([3, -1])
    book.active.append([-2, 1])
    for cell in book.active[place], book.create_sheet()["B2"]:
        cell.value, cell.font = value, openpyxl.styles.Font(bold=True)
    assert read(saved(book.save)).matrix.tolist() == [[3, -1], [-2, 1]]


@pytest.mark.parametrize(("old", "new"), [(b"</worksheet>", b""), (b'r="1"', b'r="99999999999"')])
def test_a_damaged_sheet_is_named(read, old, new):
    members = members_of(workbook(game=[[1]]))
    with pytest.raises(ValueError, match="damaged"):
        read(saved(zipped, members | {SHEET: members[SHEET].replace(old, new)}))


@pytest.mark.parametrize(
    ("sheets", "hints", "message"),
    [
        ({"a": [[1]], "b": [[2]]}, {}, r"\['a', 'b'\] with --sheet"),
        ({"a": [[1]]}, {"sheet": "b"}, r"'a'\] with --sheet"),
        ({}, {}, "no numbers"),
        ({"a": [[1, "=A1"], [2, "=A2"]]}, {}, "formulas whose results are missing"),
        ({"a": [[1, 2], [3, None], [5, 6]]}, {}, "line 2, column 2: the cell is empty"),
        ({"a": [[1, 2], [3, datetime.date(2020, 1, 3)]]}, {}, "line 2, column 2: '2020-01-03"),
        ({"a": [["3,3", "0,5"], ["5,0", "1,1"]]}, {}, "pairs of payoffs"),
    ],
)
def test_a_bad_workbook_gets_its_cause(read, sheets, hints, message):
    with pytest.raises(ValueError, match=message):
        read(workbook(**sheets), **hints)
