"""A payoff file as people save it gives the clean file's matrix, or a message with the cause."""

import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

from tests.cli.files import saved, zipped
from torch_vi.cli import payoffs
from torch_vi.cli.payoffs import Hints

MATRIX = [[0, -1.5, 2], [1250.25, 0.5, -1]]
ROWS, COLUMNS = ["Größe 1", "b"], ["x", "y, or z", "w"]
NAMED = ',x,"y, or z",w\nGröße 1,0,-1.5,2\nb,1250.25,0.5,-1\n'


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
        "```csv\nr,0,-1.5,2\ns,1250.25,0.5,-1\n```\n",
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
        ("0,58;0,95\n1,93;0,70\n", {}, [[0.58, 0.95], [1.93, 0.7]]),
        ("1,5;-0,3\n2,1;4,7\n", {}, [[1.5, -0.3], [2.1, 4.7]]),
        ("3,3;0,5\n5,0;1,1\n", {"decimal": ","}, [[3.3, 0.5], [5, 1.1]]),
        ("1/2,3/4\n-1/8,5/2\n", {}, [[0.5, 0.75], [-0.125, 2.5]]),
        (",l,r\nl,58%,0\nr,-12.5 %,100%\n", {}, [[0.58, 0], [-0.125, 1]]),
        ("12,5\xa0%;50%\n", {}, [[0.125, 0.5]]),
        (",5%,10%\n1%,3,4\n", {"names": "both"}, [[3, 4]]),
        ("min,1,2\nmid,2,3\nmax,2,3\n", {"names": "rows"}, [[1, 2], [2, 3], [2, 3]]),
        ("22 688;287 313\n1 250;36 938\n", {}, [[22688, 287313], [1250, 36938]]),
        ("S\tc0\tc1\tc2\nr0\t1\t4\t-0,75\n", {}, [[1, 4, -0.75]]),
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
        ("1,5;2\n3;4.5\n", "line 2, column 2: '4.5' lacks the others' decimal mark"),
        ("1.234;5\n", "line 1: '1.234' may have a decimal mark or a thousands"),
        ("1,234\t5\n", "--decimal"),
        ("0,1,2\n0.5,1.5,2.5\n", "line 1 may be payoffs, or column numbers"),
        ("a,1,2\nb,3,4\nTotal,4,6\n", "others' sum"),
        ("a,1,2\nb,3,4\nAll,4,6\n", "others' sum"),
        ("a,0.61,2\nb,0.61,4\nTotal,1.2,6\n", "others' sum"),
        ("Left Right\nRow 1 3 -2\nRow 2 -1 4\n", "every row is named 'Row'"),
        ("a,1,5\nb,3,4\nColumn max,3,5\n", "last row is the others' max"),
        (",l,r,row min\na,1,5,1\nb,4,3,3\n", "last column is the others' min"),
        ("58%,95\n93%,70%\n", "line 1: '58%' is a percentage, and '95' is not"),
        ("rate,a,b\n5%,1,2\n9%,3,4\n", "give --names"),
        ("1,2\n3,4%%\n", "line 2, column 2"),
        (",L,R\nU,3,3,0,5\nD,5,0,1,1\n", "line 1 has one name for every two columns"),
        (",L,,R,\nU,3,3,0,5\nD,5,0,1,1\n", "one name for every two columns"),
        (",L,L,R,R\nU,3,3,0,5\nD,5,0,1,1\n", "every column is named 'L' or"),
        ("u,1,2\nd,3,4\nu,5,6\nd,1,1\n", "every row is named 'u' or"),
        ("1 2\n3 4\n\n-1 -2\n-3 -4\n", "line 4 seems to begin the column player's"),
        ("3,3;0,5\n5,0;1,1\nSee pages 12-14\n", "pairs of payoffs"),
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


@pytest.mark.parametrize("names", ["", "Plan 1", "7"])
@pytest.mark.parametrize(
    ("pair", "delimiter"),
    [
        *(("{},{}", delimiter) for delimiter in ";\t |"),
        *((pair, ",") for pair in ('"{},{}"', '"({}, {})"', "({},{})", "{};{}", "{} {}", "{}/{}")),
        ("{}, {}", "\t"),
        ("{}%,{}%", ";"),
    ],
)
def test_pairs_of_payoffs_are_refused(read, pair, delimiter, names):
    for game in ([(3, 3), (0, 5)], [(5, 0), (1, 1)]), ([(1, -1), (-2, 2)], [(0, 0), (4, -4)]):
        rows = [[names] * bool(names) + [pair.format(*cell) for cell in row] for row in game]
        with pytest.raises(ValueError, match=r"pairs of payoffs.*--decimal"):
            read("".join(delimiter.join(row) + "\n" for row in rows))


@pytest.mark.parametrize(
    "text",
    [
        "row,col,payoff\n1,1,3\n1,2,-1\n2,1,-2\n2,2,1\n",
        "1 0 -2\n0 0 3\n1 1 1\n0 1 -1\n",
        "a;b;u\n10;5;3,5\n10;7;-1\n20;5;-2\n20;7;1\n",
        "up,left,3\nup,right,-1\ndown,left,-2\ndown,right,1\n",
        "up,1,3\nup,2,-1\ndown,1,-2\ndown,2,1\n",
        ",i,j,u,v\n0,1,1,3,-3\n1,1,2,-1,1\n2,2,1,-2,2\n3,2,2,1,-1\n",
        "value,i,j\n3,1,1\n-1,1,2\n1,2,2\n",
        "id,u,r,c\n11,3,1,1\n12,-1,1,2\n13,-2,2,1\n14,7,2,2\n",
        "row,col,payoff\n1,1,3\n2,2,-1\n",
        "1,1,3\n1,3,-1\n2,2,-2\n3,1,1\n",
        "".join(f"{i},{j},{i - j}\n" for i in range(2) for j in range(300)),
    ],
    ids=range(11),
)
def test_one_line_for_each_cell_is_refused(read, text):
    with pytest.raises(ValueError, match=r"one line for each cell.*--names"):
        read(text)


def test_a_matrix_that_resembles_a_list_of_cells_is_read(read):
    assert read("1,1,3\n1,2,-1\n2,1,-2\n2,2,1\n", names="none").matrix.shape == (4, 3)
    assert read("a,1,1,3\nb,1,2,-1\nc,2,1,-2\nd,2,2,1\n").matrix.shape == (4, 3)
    assert read("0,0,1,1\n0,1,0,1\n1,0,0,0\n1,1,1,0\n").matrix.shape == (4, 4)


START = 'NFG 1 R "A \\"title\\" { 9 }" { "Me" "You" }'
OUTCOMES = r"""{ { "Größe 1" "b" } { "x" "y, or z" "w" } }
"A comment of 2 lines,
with } and \" in it"
{ { "" 5001/4, -1250.25 } { "7" -3/2 1.5 } { "" .5,-5e-1 } { "" 2 -2 } {"" -1 +1} { "unused" 9 9 } }
0 1 2 3 4 5"""


@pytest.mark.parametrize(
    ("body", "names", "total"),
    [
        ("{ 2 3 }\n0 0 1250.25 -5001/4 -1.5 3/2 1/2 -1/2 2 -2 -1 1", (None, None), 0),
        ('{2 3} "" 0 1/3 1250.25 -14999/12 -1.5 11/6 .5 -1/6 2 -5/3 -1 4/3\n', (None, None), 1 / 3),
        (OUTCOMES, (ROWS, COLUMNS), 0),
    ],
)
def test_gambits_two_forms(read, body, names, total):
    file = read(f"{START}\n{body}", "game.txt")
    assert (file.matrix.tolist(), (file.row_names, file.column_names)) == (MATRIX, names)
    assert file.are_gains
    assert file.notes[0].endswith(f"add up to {total:.10g}.")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('NFG 1 R "" { "a" "b" "c" } { 1 1 1 } 1 -1 0', "3 players"),
        (START + "{ 2 1 } 3 3 5 0", "not constant. It is 5 in row 2, column 1, and 6 in row 1"),
        (START + "{ 2 1 } 1000000 -1000000 1 -1.01", "not constant"),
        (START + '{ 2 1 } { { "" 1 1 } } 1 0', "not constant"),
        (START + '{ 2 1 } { { "" 1 -1 } }\n1 2', "line 2: expected an outcome from 0 to 1"),
        (START + '{ 1 1 } { { "" 1 -1 0 } } 1', "two payoffs"),
        (START + "{ 2 1 } 1 -1 2", "the file ends"),
        (START + "{ 1 1 } 1,5 -1,5", "expected the end of the file"),
        (START + "{ 1 1 } 1/0 -1", "found '1/0'"),
        (START + '{ 1 1 } "open 1 -1', "closing quote"),
        (START + "{ 100000 100000 } 1 -1", "limit"),
        (START + "{ 0 2 }", "at least one entry"),
        ('EFG 2 R "" { "a" "b" }', "expected another node"),
        ("1,2\n3,4\n", "expected a start such as NFG"),
    ],
)
def test_a_game_of_gambit_that_cannot_be_solved_gets_the_reason(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, "game.nfg")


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
        (saved(np.save, np.ones((4, 2, 3))), "one matrix at a time"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "save it as plain .xlsx"),
        (saved(np.save, np.array([[1, np.nan]])), "row 1, column 2"),
        (saved(np.save, np.array([[None]])), "type object"),
        (saved(np.savez, B=ARRAY, C=ARRAY), "as 'A'"),
        (saved(zipped, {"xl/workbook.xml": ""}), "save it as CSV"),
    ],
    ids=range(20),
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
