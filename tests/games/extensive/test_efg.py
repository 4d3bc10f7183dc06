"""Gambit's game trees as people write them, and as they damage them."""

import math
import random
import re

import pytest

import torch_vi as vi
from tests.games.extensive.trees import HEADER, as_efg, kuhn, load, random_tree

BLUFF = r"""EFG 2 R "A \"bluff\"" { "Zoë" "Bob" }
"A comment of two lines,
with { braces } and t \"\" 0"

c "" 1 "deal" { "high" 1/4 "low" .75 } 1 "ante" { -1, 2 }
p "" 1 7 "high" { "bet" "fold" } 0
p "" 2 1 "after \"bet\"" { "call" "fold" } 0
t "" 2 "win" { 3, -3 }
t "" 3 "steal" { +2.0 -2e0 }
t "" 0
p "" 1 3 "low" { "bet" "fold" } 0
p "" 2 1 0
t "" 4 "loss" {-2/2,1}
t "" 3
t "" 0
"""
LEAF = 't "" 0\n'


@pytest.mark.parametrize(
    "content",
    [
        BLUFF,
        BLUFF.replace("\n", "\r\n").encode("utf-8-sig"),
        BLUFF.replace("\n", "\r").encode("utf-16"),
        BLUFF.replace("\n", "\t").encode("cp1252"),
        BLUFF.replace('"deal" ', "").replace('"win" ', "").replace("2 R", "2 D"),
    ],
    ids=["plain", "bom", "utf-16", "one line", "no names"],
)
def test_all_that_a_file_may_have(content, tmp_path):
    """With stakes of 1 and 2, a low card bluffs at a third of the rate of high cards."""
    game = load(tmp_path, content)
    vi.solve(game, tol=1e-12)
    assert game.value() == pytest.approx(-1 / 3)
    assert game.strategy(0) == {
        "high": pytest.approx({"bet": 1, "fold": 0}),
        "low": pytest.approx({"bet": 1 / 9, "fold": 8 / 9}),
    }
    assert game.strategy(1) == {'after "bet"': pytest.approx({"call": 2 / 3, "fold": 1 / 3})}


def test_no_set_and_no_action_is_lost_to_another_of_its_name(tmp_path):
    names = ["", "", "x", "x", "x #3", "y"]
    lines = [f'p "" 1 {n} "{name}" {{ "go" "go" "" }} 0\n' for n, name in enumerate(names, 1)]
    strategy = load(tmp_path, HEADER + "".join(lines) + LEAF * 13).strategy(0)
    assert [*strategy] == ["#1", "#2", "x #3'", "x #4", "x #3", "y"]
    assert [*strategy["y"]] == ["go #1", "go #2", "#3"]


def test_an_encoding_can_be_named(tmp_path):
    content = f'{HEADER}p "" 1 1 "ход" {{ "пас" }} 0\n{LEAF}'.encode("cp1251")
    assert load(tmp_path, content, encoding="cp1251").strategy(0) == {"ход": {"пас": 1}}


def test_rounded_probabilities_and_cancelling_payoffs(tmp_path):
    text = HEADER + (
        'c "" 1 "" { "" 0.333333 "" 0.333333 "" 0.333333 } 1 "" { 0.1 -0.3 }\n'
        't "" 2 "" { -0.1 0.3 }\nt "" 3 "" { 0.2 0 }\nt "" 4 "" { 2.6 -2.4 }\n'
    )
    assert load(tmp_path, text).value() == pytest.approx(1, abs=1e-15)


def test_a_tree_of_one_leaf(tmp_path):
    game = load(tmp_path, HEADER + 't "" 1 "" { 3 4 }')
    assert (vi.solve(game).gap, game.value(), game.strategy(0)) == (0, 3, {})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Bob" }', '"Bob" "Cy" }', "has 3 players"),
        ("{ 3, -3 }", "{ 3, -2 }", "line 9: .* general-sum.* 1 here, but to 2 in line 8"),
        ("{ 3, -3 }", "{ 3, -3, 0 }", "line 8: expected } after the two payoffs"),
        ('1 3 "low" { "bet" "fold" }', '1 7 "high" { "bet" }', "line 11: player 1's .* set 7 is"),
        ('p "" 2 1 0', 'p "" 1 3 0', "line 12: the game has imperfect recall"),
        ('p "" 2 1 0', 'p "" 1 7 0', "line 12: the game has imperfect recall"),
        ('p "" 2 1 0', 'p "" 2 2 0', "line 12: player 2's information set 2 is new"),
        ('p "" 2 1 0', 'p "" 3 1 0', "line 12: expected the player's number"),
        ('{ "call" "fold" }', "{ }", "line 7: .* has no actions"),
        ('t "" 3\n', 't "" 9\n', "line 14: outcome 9 is new"),
        ('t "" 3\n', 't "" 3 "" { 1 -1 }\n', r"line 14: outcome 3 is \(1.0, -1.0\) here"),
        ('t "" 3\n', 't "" 0 "" { 1 -1 }\n', "line 14: outcome 0 is"),
        ('t "" 3\n', "", "expected another node.* the file ends"),
        ('t "" 3\n', 't "" 3\n' * 2, "line 16: expected the end of the file"),
        (".75", ".7", "line 5: .* their sum is 0.95"),
        ('1/4 "low" .75', '-1/4 "low" 5/4', "line 5: .* the least is -0.25"),
        *((".75", n, f"line 5: .* found '{n}'") for n in ("1/0", "1e999999999", "nan", "7_5")),
        ("3, -3", "1e308 -1e308", "line 8: the payoffs exceed"),
        ("EFG", "NFG", "line 1: expected a start such as EFG"),
    ],
)
def test_a_refusal_names_the_line_and_the_cause(old, new, message, tmp_path):
    assert old in BLUFF
    with pytest.raises(ValueError, match=message):
        load(tmp_path, BLUFF.replace(old, new))


def test_a_huge_payoff_excuses_no_other(tmp_path):
    text = re.sub(r"3, -3|\+2.0 -2e0", "1e18 -1e18", BLUFF).replace("-2/2,1", "-1 1.001")
    with pytest.raises(ValueError, match="general-sum"):
        load(tmp_path, text)


def test_the_limits_on_size_and_depth(tmp_path):
    assert load(tmp_path, BLUFF, max_nodes=11).gap() > 0
    with pytest.raises(ValueError, match="max_nodes=10 "):
        load(tmp_path, BLUFF, max_nodes=10)
    chain = "".join(f'p "" 1 {number} "" {{ "" }} 0\n' for number in range(1, 10_002))
    with pytest.raises(ValueError, match="line 10002: the tree is too deep"):
        load(tmp_path, HEADER + chain + LEAF)


WORDS = [
    *("", '"', '""', "{", "}", ",", "\\", "\0", "c", "p", "t", "0", "1", "2", "3", "-1", "٣", "²"),
    *("1/0", "0/0", "1e999999999", "-1e-999999999", "1e308", "5e-324", "inf", "nan", "1.2.3"),
    *("9" * 5000, "1/" + "9" * 5000, "9" * 300 + "/1", "{" * 5000, '"\\' * 5000),
]


def damaged(text, rng):
    pieces = rng.choice([re.findall(r"\S+\s*", text), text.splitlines(True), [*text]])
    for _ in range(rng.choice([1, 1, 2, 4])):
        here, there = (rng.randrange(len(pieces)) for _ in range(2))
        news = [], [pieces[there]], [pieces[here]] * 2, [rng.choice(WORDS) + " "], [""]
        pieces[here : here + 1 if rng.random() < 0.95 else None] = rng.choice(news)
        pieces = pieces or [""]
    return "".join(pieces)


def test_a_damaged_file_gives_a_clear_error_or_a_consistent_game(tmp_path):
    rng, games = random.Random(0), 0
    texts = [BLUFF, as_efg(kuhn()), *(as_efg(random_tree(seed), seed) for seed in range(8))]
    for _ in range(600):
        try:
            game = load(tmp_path, damaged(rng.choice(texts), rng))
        except ValueError as error:
            assert re.match(r".*game\.efg(, line \d+: | is not ).{9,300}$", str(error))  # noqa: PT017
            continue
        games += 1
        value, gap = game.value(), game.gap()
        assert 0 <= gap < math.inf
        assert vi.solve(game, tol=1e-9 * gap).status == "converged"
        assert abs(game.value() - value) <= gap + 1e-12
        for player in (0, 1):
            assert all(math.isclose(sum(p.values()), 1) for p in game.strategy(player).values())
    assert 30 < games < 300
