"""A payoff file as people save it gives the clean file's matrix, or a message with the cause."""

import io
import zipfile

import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

from torch_vi.cli import payoffs
from torch_vi.cli.payoffs import Hints

MATRIX = [[0, -1.5, 2], [1250.25, 0.5, -1]]
ROWS, COLUMNS = ["Größe 1", "b"], ["x", "y, or z", "w"]
NAMED = ',x,"y, or z",w\nGröße 1,0,-1.5,2\nb,1250.25,0.5,-1\n'


@pytest.fixture
def read(tmp_path):
    def read(content, name="game.csv", **hints):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return payoffs.read(tmp_path / name, Hints(**hints))

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends(read, encoding, newline):
    file = read(NAMED.replace("\n", newline).encode(encoding))
    assert (file.matrix.tolist(), file.row_names, file.column_names) == (MATRIX, ROWS, COLUMNS)
    assert any("--encoding" in note for note in file.notes) == (encoding == "cp1252")


def test_another_code_page_keeps_the_numbers_and_can_be_named(read):
    content = "камень;1;2\nножницы;3;4\n".encode("cp1251")
    assert read(content).matrix.tolist() == [[1, 2], [3, 4]]
    assert read(content, encoding="cp1251").row_names == ["камень", "ножницы"]


@pytest.mark.parametrize(
    "text",
    [
        "0,-1.5,2\n1250.25,0.5,-1",
        "0;-1,5;2\n1250,25;0,5;-1\n",
        "0;-1,5;2\n1.250,25;0,5;-1\n",
        "0;-1.5;2\n1250.25;0.5;-1\n",
        "0\t-1,5\t2\n1\xa0250,25\t0,5\t-1\n",
        "  0    -1.5  2\n1250.25 .5  -1e0\n",
        "0 -1,5 2\n1250,25 0,5 -1\n",
        '0, −1.5, +2,\n"1,250.25", 1/2, –1,\n',
        '"0","-1,5","2"\n"1250,25","0,5","-1"\n',
        "sep=|\n0|-1.5|2\n1250.25|0.5|-1\n",
        "\n\n0,-1.5,2\n,,\n\n1250.25,0.5,-1\n\n",
        "Payoffs of 2026\n0,-1.5,2\n1250.25,0.5,-1\nSource: ours\n",
        "Payoffs; in dollars,,\n\n0,-1.5,2\n1250.25,0.5,-1\n",
        "Payoffs, 2026\n0,-1.5,2\n1250.25,0.5,-1\n",
        "Game 7\n0 -1.5 2\n1250.25 0.5 -1\n",
        "# by NumPy, 2 rows\n0 -1.5 2\n# half way\n1250.25 0.5 -1\n",
        "a,b,c\n0,-1.5,2\n1250.25,0.5,-1\n",
        "up/left,up/right,down/left\n0,-1.5,2\n1250.25,0.5,-1\n",
        "Plan 1,0,-1.5,2\nNone,1250.25,0.5,-1\n",
        "Title;;;\n;a;b;c\nr;0;-1,5;2\ns;1250,25;0,5;-1\n",
        "Table, 3\nrow\\column,a,b,c\nr,0,-1.5,2\ns,1250.25,0.5,-1\n",
        "a b c\nr 0 -1.5 2\ns 1250.25 0.5 -1\n",
        '"a" "b" "c"\n"1" 0 -1.5 2\n"2" 1250.25 0.5 -1\n',
        ",0,1,2\n0,0,-1.5,2\n1,1250.25,0.5,-1\n",
        ",10,20,30\nlow,0,-1.5,2\nhigh,1250.25,0.5,-1\n",
        "bid,1,2,3\n1,0,-1.5,2\n2,1250.25,0.5,-1\n",
        "id,a,b,c\n7,0,-1.5,2\n9,1250.25,0.5,-1\n",
        ",0,1,all\nr,0,-1.5,2\ns,1250.25,0.5,-1\n",
        ",,,,\n,,a,b,c\n,r,0,-1.5,2\n,s,1250.25,0.5,-1\n",
    ],
)
def test_a_table_as_people_write_it(read, text):
    assert read(text).matrix.tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "hints", "matrix"),
    [
        ("# payoff matrix\n1 -2 3\n-4 5 6\n", {}, [[1, -2, 3], [-4, 5, 6]]),
        ("0,5 100,5\n3,5 200,5\n", {}, [[0.5, 100.5], [3.5, 200.5]]),
        ("5", {}, [[5]]),
        ("1,2,3\n", {}, [[1, 2, 3]]),
        ("loss\n1\n2\n", {}, [[1], [2]]),
        ("Plan 1,2\nPlan 2,3\n", {}, [[2], [3]]),
        ("0,1\n1,0\n", {}, [[0, 1], [1, 0]]),
        ("1,2,3\n2,5,6\n3,8,9\n", {}, [[1, 2, 3], [2, 5, 6], [3, 8, 9]]),
        ("u/l,1,2\nu/r,3,4\n", {}, [[1, 2], [3, 4]]),
        ("1.234\t2.000\n", {}, [[1.234, 2]]),
        ("1,234;2,000\n", {}, [[1.234, 2]]),
        ("1,5\n2,5\n", {"decimal": ","}, [[1.5], [2.5]]),
        ("1.234;5\n", {"decimal": ","}, [[1234, 5]]),
        ("0,1,2\n0.5,1.5,2.5\n", {"names": "columns"}, [[0.5, 1.5, 2.5]]),
        ("0,1,2\n0.5,1.5,2.5\n", {"names": "none"}, [[0, 1, 2], [0.5, 1.5, 2.5]]),
        (",5,7\n3,1,2\n", {"names": "both"}, [[1, 2]]),
        ("1:2\n3:4\n", {"delimiter": ":"}, [[1, 2], [3, 4]]),
    ],
)
def test_small_tables_and_hints(read, text, hints, matrix):
    assert read(text, **hints).matrix.tolist() == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,\n5,6\n", "line 2, column 2: the cell is empty"),
        ("1,2\n,4\n", "line 2, column 1: the cell is empty"),
        (",2,3\n4,5,6\n", "line 1: the first cell is empty"),
        ("1\t\t3\n4\t5\t6\n", "line 1, column 2: the cell is empty"),
        ("a,b,c\n1,2,\n3,4,\n", "line 2, column 3: the cell is empty"),
        (",a,b\nr,,\ns,1,2\n", "line 2, column 2: the cell is empty"),
        ("1,2\n\n3,NaN\n", "line 3, column 2: 'NaN' is not a finite"),
        ("nan,nan\n1,2\n", "line 1"),
        ("r,nan,nan\ns,1,2\n", "line 1, column 2"),
        ("nan,1\nnan,2\n", "line 1"),
        ("n/a,1\n3,2\n", "line 1: the first cell is 'n/a'"),
        ("#DIV/0!,1\n3,2\n", "line 1: the first cell"),
        ("1,1e999\n3,2\n", "line 1, column 2"),
        ("1,2\nx,4\n5,6\n", "line 2, column 1"),
        ("1,2\n3,4\nx,y\n", "line 3, column 1"),
        ("1\n2\nx\n", "line 3, column 1"),
        ("1.2.3,2\n4.5.6,4\n", "line 1"),
        ("1,2,3\n4,5\n", "line 2 has 2 cells, but the other rows have 3"),
        ("1,2\n3,4,5\n6,7\n", "line 2 has 3 cells"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1 has 2 cells"),
        ("r,1\ns,3,4\nt,5,6\n", "line 1 has 2 cells"),
        ("1,5\n2\n", "line 2 has 1 cell"),
        ("1,2\nsecond game\n3,4\n", "line 2: a line of text interrupts"),
        ("1,5;2\n3;4.5\n", "line 2, column 2: '4.5' does not have the decimal mark"),
        ("1.234;5\n", "line 1: '1.234' may have a decimal mark or a thousands"),
        ("1,234\t5\n", "--decimal"),
        ("0,1,2\n0.5,1.5,2.5\n", "line 1 may be payoffs, or column numbers"),
        ("a,1,2\nb,3,4\nTotal,4,6\n", "others' sum"),
        ("Left Right\nRow 1 3 -2\nRow 2 -1 4\n", "every row is named 'Row'"),
        ("a,b\n", "no numbers"),
        ("", "no numbers"),
        ("1,2\0\0\0,3" + "4" * 99, "not a text file"),
    ],
)
def test_a_bad_table_gets_its_line_and_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("Price,10,20,30\nLow,1,-2,3\nHigh,-4,5,6\n", "row"),
        ("0,1,2\n5,-2,3\n4,5,-6\n", "row"),
        ("Fingers,One,Two\n1,2,-3\n2,-3,4\n3,4,-5\n", "column"),
    ],
)
def test_numbers_that_could_be_names_get_a_note(read, text, kind):
    assert [note.split(".")[0] for note in read(text).notes] == [
        f"The first {kind} was read as payoffs"
    ]


def saved(save, *arguments, **keywords):
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


ARRAY = np.array(MATRIX)
MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    "content",
    [
        saved(np.save, ARRAY),
        saved(np.save, np.asfortranarray(ARRAY).astype(">f4")),
        saved(np.savez_compressed, payoffs=ARRAY, names=np.array(["a", "b"])),
        saved(np.savez, A=ARRAY, B=-ARRAY),
        saved(sparse.save_npz, sparse.csr_array(ARRAY)),
        saved(sparse.save_npz, sparse.coo_array(ARRAY)),
        saved(scipy_io.mmwrite, ARRAY),
        saved(scipy_io.mmwrite, sparse.coo_array(ARRAY))
        .decode()
        .replace("-", "−")
        .encode("utf-16"),
    ],
    ids=range(8),
)
def test_array_formats_are_known_by_their_content(read, content):
    assert sparse.coo_array(read(content, "game.dat").matrix).toarray().tolist() == MATRIX


def declaring(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


def zipped(file, members):
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (declaring((10**6, 10**6)), "limit"),
        (saved(zipped, {"A.npy": declaring((10**6, 10**6))}), "limit"),
        (saved(sparse.save_npz, sparse.coo_array((10**12, 2))), "limit"),
        (MARKET + "1000000000 1000000000 1\n1 1 1\n", "limit"),
        (MARKET + "1000 1000 99999999999\n1 1 1\n", "limit"),
        (MARKET.replace("coordinate", "array") + "100000 100000\n1\n", "limit"),
        (MARKET + "2 2 1\n1 1 1,5\n", "line 3: '1,5'"),
        (MARKET + "2 2 1\n1 1 nan\n", "line 3: 'nan'"),
        (MARKET + "2 2 1\n1 1 1 7\n", "line 3: expected 3"),
        (MARKET + "2 2 2\n1 1 1\n", "damaged"),
        (MARKET + "2 2 1\n3 1 1\n", "damaged"),
        (declaring((3, 3)), "damaged"),
        (saved(np.savez, ARRAY)[:-30], "damaged"),
        (saved(np.save, np.ones(3)), r"shape \(3,\)"),
        (saved(np.save, np.array([[1, np.nan]])), "row 1, column 2"),
        (saved(np.save, np.array([[None]])), "type object"),
        (saved(np.savez, B=ARRAY, C=ARRAY), "as 'A'"),
        (saved(zipped, {"xl/workbook.xml": ""}), "save it as CSV"),
    ],
    ids=range(18),
)
def test_a_bad_array_is_refused_before_memory_is_taken(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, "game.dat")


def test_a_file_past_the_limit_is_not_read(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(payoffs.MOST_TEXT_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is"):
        payoffs.read(path, Hints())
