"""A damaged file gives an error that names it, or a game that holds together."""

import itertools
import math
import random
import re
import warnings

import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

import torch_vi as vi
from tests.cli.files import members_of, saved, workbook, zipped

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")

TRIALS = 100
A = np.array([[0, -1.5, 2], [1250.25, 0.5, -1], [3, 4, -7]])
NFG = 'NFG 1 R "title" { "Me" "You" }\n'
PAYOFFS = {
    "csv": 'Payoffs\n,x,"y, or z",w\na,0,-1.5,2\nb,"1,250.25",1/2,-1\nc,3,4,-7\n',
    "semicolons": "sep=;\n0;-1,5;2\n1.250,25;0,5;-1\n",
    "spaces": "# header\n 0 -1.5 2\n1250.25 .5 -1e0\n",
    "percentages": "\tl\tr\nl\t58%\t0\nr\t-12.5%\t100%\n",
    "printed": f"{A}\n",
    "constructor": f"A = {A.astype(np.float32)!r}\n",
    "list": f"{[list(row) for row in A]}\n",
    "nfg-payoffs": NFG + "{ 2 2 }\n3 -3 -2 2 -1/2 1/2 1.5 -1.5\n",
    "nfg-outcomes": NFG + '{ { "a" "b" } { "x" } }\n""\n{ { "" 1, -1 } { "" -2 2 } }\n1 2\n',
    "market-dense": saved(scipy_io.mmwrite, A),
    "market-sparse": saved(scipy_io.mmwrite, sparse.coo_array(A)),
    "market-symmetric": saved(scipy_io.mmwrite, A + A.T),
    "npy": saved(np.save, A),
    "npz": saved(np.savez, A=A, names=np.array(["a"])),
    "npz-sparse": saved(sparse.save_npz, sparse.csr_array(A)),
    "xlsx": workbook(game=[["Title"], [None, "x", "y"], ["a", 3, -1.5], ["b", -2, 1]]),
}
NET = """<NUMBER OF LINKS> 4
<FIRST THRU NODE> 3
<END OF METADATA>
~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
\t1\t3\t2500\t7\t6\t0.15\t4\t50\t9\t1\t;
\t3\t2\t1200\t5\t3\t0.25\t2\t60\t8\t1\t;
\t1\t2\t2000\t9\t8\t0.35\t3\t70\t6\t1\t;
\t2\t1\t1500\t4\t7\t0.45\t5\t80\t3\t1\t;
"""
TRIPS = "<TOTAL OD FLOW> 900\n<END OF METADATA>\nOrigin 1\n2 : 500; 3 : 100;\nOrigin 2\n1 : 300;\n"

MARKS = [mark.encode() for mark in "\n\r\t \0\"',;:|.-+/%#~<>[](){}=\\e09²٣−\xa0\ufeff"]
NUMBERS = [b"", b"0", b"-1", b"nan", b"inf", b"1e308", b"-1e308", b"1e-320", b"1/0", b"9" * 20]


def damaged(content, rng):
    """After one to three accidents. An archive may be whole, with a damaged member."""
    if content.startswith(b"PK") and rng.random() < 0.7:
        members = members_of(content)
        names = sorted(members)
        (name,) = rng.choices(names, [10 if "sheet2" in name else 1 for name in names])
        return saved(zipped, members | {name: damaged(members[name], rng)})
    for _ in range(rng.randint(1, 3)):
        content = accident(content, rng)
    return content


def accident(content, rng):
    start = rng.randint(0, len(content))
    head, tail = content[:start], content[start:]
    lines, length = content.split(b"\n"), rng.randint(1, 8)
    match rng.choice(["cut", "drop", "mark", "byte", "stuck key", "lines", "number", "number"]):
        case "cut":
            return head
        case "drop":
            return head + tail[length:]
        case "mark":
            return head + rng.choice(MARKS) + tail[rng.randint(0, 1) :]
        case "byte":
            return head + rng.randbytes(1) + tail[1:]
        case "stuck key":
            return head + tail[: rng.choice([1, length])] * rng.choice([2, 2, 2, 5000]) + tail
        case "lines":
            lines[rng.randrange(len(lines))] = rng.choice([b"", *lines])
            return b"\n".join(lines)
    return head + re.sub(rb"-?[\d.]+", rng.choice(NUMBERS), tail, count=rng.randint(1, 2))


def outcomes(read, content, folder):
    """What `read` gives for each damaged form of the content that it does not refuse."""
    content = content.encode() if isinstance(content, str) else content
    results, errors = [read(content)], []
    for seed in range(TRIALS):
        try:
            results.append(read(damaged(content, random.Random(seed))))
        except ValueError as error:
            errors.append(str(error))
    assert errors
    assert [error for error in errors if str(folder) not in error or len(error) > 1000] == []
    return results


@pytest.mark.parametrize("kind", PAYOFFS)
def test_damaged_payoffs(kind, read, tmp_path):
    for file in outcomes(read, PAYOFFS[kind], tmp_path):
        assert np.isfinite(sparse.coo_array(file.matrix).data).all()
        for names, count in zip(
            (file.row_names, file.column_names), file.matrix.shape, strict=True
        ):
            assert count > 0
            assert names is None or len(names) == count
        assert vi.games.MatrixGame(file.matrix).gap() >= 0


@pytest.fixture
def load(tmp_path):
    def load(net=NET, trips=TRIPS):
        for name, text in (("net", net), ("trips", trips)):
            (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        files = tmp_path / "net", tmp_path / "trips"
        return vi.games.Traffic.from_tntp(*files, toll_factor=0.5, distance_factor=0.1)

    return load


@pytest.mark.parametrize(
    ("which", "content"),
    [("net", NET), ("net", NET.replace("\t", " ")), ("trips", TRIPS)],
    ids=["tabs", "spaces", "trips"],
)
def test_damaged_roads(which, content, load, tmp_path):
    for roads in outcomes(lambda text: load(**{which: text}), content, tmp_path):
        assert (roads.link_flows() >= 0).all()
        assert (roads.link_costs() >= 0).all()
        assert 0 <= roads.gap() <= 1
        assert math.isfinite(roads.beckmann())


@pytest.mark.parametrize("has_header", [True, False])
@pytest.mark.parametrize("gap", ["\t", " ", " \t", "\t\t"])
@pytest.mark.parametrize("row", [4, 6])
def test_no_slip_in_one_cell_moves_the_others(row, gap, has_header, load):
    def costs(lines):
        return load("\n".join(lines).replace("\t", gap)).link_costs().tolist()

    lines = NET.splitlines()
    lines[3] *= has_header
    cells, expected = lines[row].split("\t"), costs(lines)
    slips = [[], [""], ["2 500"], ["2\xa0500"], ["2", "500"], ["0, 5"]]
    for column, slip in itertools.product(range(1, 11), slips):
        lines[row] = "\t".join([*cells[:column], *slip, *cells[column + 1 :]])
        try:
            with warnings.catch_warnings(action="error"):
                found = costs(lines)
        except ValueError as error:
            assert f"line {row + 1}" in str(error)  # noqa: PT017
        else:
            is_free = column == 9 and slip == [""]  # an empty toll
            assert found == expected or is_free, lines[row]
