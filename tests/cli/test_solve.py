import csv
import json

import pytest

from torch_vi.cli import main

GAME = ',left,=HYPERLINK("x")\nup,3,-1\n\x1b[2Jdown,-2,1\n'
NET = """<NUMBER OF LINKS> 2
<END OF METADATA>
1 2 10 5 1 1 1 0 0 1 ;
1 2 10 0 2 0 1 0 0 1 ;
"""


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in {"game.csv": GAME, "net": NET, "trips": "Origin 1\n2 : 25;"}.items():
        (tmp_path / name).write_text(text)
    return lambda *words: (main(["solve", *words]), *capsys.readouterr())


def test_the_report_names_the_reading_and_the_strategies(solve):
    status, out, _ = solve("game.csv")
    assert status == 0
    for part in ("row player's losses", "Converged", "Value: 0.14285", "0.428571  up", r"\x1b[2J"):
        assert part in out


@pytest.mark.parametrize(
    ("flags", "value", "row"), [([], 2, [1, 0]), (["--row-maximizes"], 3, [0, 1])]
)
def test_json_for_both_readings(solve, tmp_path, flags, value, row):
    (tmp_path / "pure.tsv").write_text("1\t2\n3\t4\n")
    status, out, _ = solve("pure.tsv", "--json", "--tol", "1e-9", *flags)
    answer = json.loads(out)
    assert (status, answer["status"]) == (0, "converged")
    assert answer["gap"] <= 1e-9
    assert answer["value"] == pytest.approx(value)
    assert answer["strategies"][0] == pytest.approx(row)


def test_a_spreadsheet_gets_names_as_text(solve, tmp_path):
    assert solve("game.csv", "--out", "answers/game.csv")[0] == 0
    with (tmp_path / "answers/game.csv").open(encoding="utf-8-sig") as file:
        *_, last = csv.reader(file)
    assert last[:2] == ["column", '\'=HYPERLINK("x")']
    assert float(last[2]) == pytest.approx(5 / 7)


def test_no_convergence_is_a_failure_with_the_best_answer(solve):
    status, out, _ = solve("game.csv", "--max-calls", "3", "--json")
    assert (status, json.loads(out)["status"]) == (1, "budget")
    assert "NOT converged" in solve("game.csv", "--max-calls", "3")[1]


def test_a_network_and_its_trips_in_either_order(solve):
    status, out, _ = solve("trips", "net", "--json", "--distance-factor", "0.1")
    assert status == 0
    assert json.loads(out)["strategies"] == [pytest.approx([5, 20], abs=1e-3)]
    assert "2 links, and 25 trips" in solve("net", "trips")[1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["missing.csv"], "is not a file"),
        (["net"], "give both"),
        (["game.csv", "game.csv"], "one at a time"),
        (["game.csv", "--out", "game.csv"], "overwrite the input"),
        (["game.csv", "--out", "x.xlsx"], ".json, .csv or .txt"),
        (["game.csv", "--tol", "-1"], "--tol"),
        (["game.csv", "--toll-factor", "1"], "for a road network"),
        (["game.csv", "--method", "extra-gradient"], "Did you mean"),
        (["game.csv", "--encoding", "klingon"], "unknown encoding"),
    ],
)
def test_bad_use(solve, words, message):
    status, out, error = solve(*words)
    assert (status, out) == (2, "")
    assert message in error


def test_a_closed_link_has_no_flow_and_no_cost_in_json(solve, tmp_path):
    (tmp_path / "net").write_text(NET.replace("10 5 1", "10 5 Inf"))
    answer = json.loads(solve("net", "trips", "--json")[1])
    assert (answer["strategies"], answer["link_costs"]) == ([[0, 25]], [None, 2])
    assert answer["total_cost"] == 50
    assert "2 links (1 closed)" in solve("net", "trips")[1]


@pytest.mark.parametrize("flags", [[], ["--row-maximizes"]])
def test_the_value_of_gambits_game_is_the_first_players_gain(solve, tmp_path, flags):
    text = r'NFG 1 R "" { "A" "B" } { { "=1+\"1\"" "" } { "l" "r" } } 1 9 3 7 2 8 4 6'
    (tmp_path / "game.nfg").write_text(text)
    answer = json.loads(solve("game.nfg", "--json", *flags)[1])
    assert (answer["value"], answer["row_maximizes"]) == (pytest.approx(3, abs=1e-5), True)
    assert answer["names"] == [['=1+"1"', "row 2"], ["l", "r"]]


TREE = """EFG 2 R "" { "=Ann" "" }
p "" 1 1 "@start" { "+up" "\x1b[2Jdown" "never" } 0
p "" 2 1 "" { "left" "right" } 0
t "" 1 "" { 3 2 } t "" 2 "" { -1 6 }
p "" 2 1 0
t "" 3 "" { -2 7 } t "" 4 "" { 1 4 }
p "" 1 2 "too late" { "a" "b" } 0
t "" 3 t "" 3
"""


def test_a_game_tree_whose_names_stay_text(solve, tmp_path):
    (tmp_path / "tree.txt").write_text(TREE)
    status, out, _ = solve("tree.txt", "--out", "tree.csv")
    assert status == 0
    for part in ("add up to 5", "Value for '=Ann': 0.142857", r"0.428571 +up,  0.571429 \x1b[2J"):
        assert part in out
    assert "too late" not in out
    rows = [*csv.reader((tmp_path / "tree.csv").read_text("utf-8-sig").splitlines())]
    assert rows[1][:3] == ["'=Ann", "'@start", "'+up"]
    assert len(rows) == 8
    answer = json.loads(solve("tree.txt", "--json")[1])
    assert answer["players"] == ["=Ann", "#2"]
    assert answer["strategies"][1] == {"#1": pytest.approx({"left": 2 / 7, "right": 5 / 7})}
    assert "option for a payoff matrix" in solve("tree.txt", "--row-maximizes")[2]
