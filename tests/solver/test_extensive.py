"""`solve` on game trees, against closed forms and the linear program of the strategic form."""

import sys
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torch_vi as vi
from tests.games.extensive.trees import (
    HEADER,
    Node,
    kuhn,
    load,
    naive_gap,
    random_tree,
    table_of_gains,
)
from torch_vi.solver import extensive


@pytest.fixture(params=["highs", "cfr"])
def method(request, monkeypatch):
    """Without SciPy, regret matching has to go all the way."""
    if request.param == "cfr":
        monkeypatch.setitem(sys.modules, "scipy", None)
        monkeypatch.delitem(sys.modules, f"{extensive.__name__}.linear_program", raising=False)
        monkeypatch.delattr(extensive, "linear_program", raising=False)
    return request.param


def value_of_table(gains):
    m, n = gains.shape
    rows = {"A_ub": np.c_[-gains.T, np.ones(n)], "b_ub": np.zeros(n)}
    total = {"A_eq": [[1] * m + [0]], "b_eq": [1]}
    return -linprog([0] * m + [-1], **rows, **total, bounds=[(0, 1)] * m + [(None, None)]).fun


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (10**9, 0), (1e-9, 0), (1, 10**12)])
def test_kuhn_poker_in_any_unit(scale, offset, method, tmp_path):
    game = load(tmp_path, kuhn(Fraction(scale), offset))
    result = vi.solve(game, tol=1e-8 * scale)
    assert (result.status, result.method) == ("converged", method)
    assert game.value() == pytest.approx(offset - scale / 18, abs=1e-8 * scale, rel=1e-15)
    first, second = ([own["a1"] for _, own in sorted(game.strategy(p).items())] for p in (0, 1))
    bluff = first[0]  # Kuhn's α
    assert first[:5] == pytest.approx([bluff, 0, 3 * bluff, 0, bluff + 1 / 3], abs=1e-6)
    assert second == pytest.approx([1 / 3, 0, 1, 0, 1 / 3, 1], abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_random_trees(seed, method, tmp_path):
    root = random_tree(seed)
    game = load(tmp_path, root)
    assert vi.solve(game).status == "converged"
    assert naive_gap(root, game) <= 1e-6
    assert game.value() == pytest.approx(value_of_table(table_of_gains(root, game)), abs=1e-6)


@pytest.mark.parametrize("loss", [10**9, 10**18])
def test_one_huge_payoff_spoils_no_other(loss, method, tmp_path):
    game = load(tmp_path, Node(children=(kuhn(), Node(Fraction(-loss))), player=0, number=9))
    assert vi.solve(game).status == "converged"
    assert game.value() == pytest.approx(-1 / 18, abs=1e-6)


def test_a_tree_far_deeper_than_the_recursion_limit(tmp_path):
    """Who stops pays 1 to the other, and at the end the first player gets 1/2."""
    lines = [HEADER]
    for move in range(sys.getrecursionlimit() + 200):
        player, sign = move % 2 + 1, 2 * (move % 2) - 1
        lines += f'p "" {player} {move + 1} "" {{ "stop" "go" }} 0', f't "" {player} ""'
        lines.append(f"{{ {sign} {-sign} }}")
    game = load(tmp_path, "\n".join([*lines, 't "" 3 "" { 1/2 -1/2 }']))
    assert (vi.solve(game).status, game.value()) == ("converged", pytest.approx(0.5))


@pytest.mark.parametrize("calls", [1, 2, 3, 4, 5, 20])
def test_a_budget_of_calls_is_kept_and_used(calls, tmp_path):
    game = load(tmp_path, kuhn())
    start = game.gap()
    result = vi.solve(game, max_calls=calls)
    assert (result.status, result.gap) == ("budget", game.gap())
    assert result.operator_calls <= calls
    assert result.gap < start or calls < 5


def test_a_budget_of_time_and_a_tolerance_of_zero(tmp_path):
    game = load(tmp_path, kuhn(Fraction(1, 7)))
    assert "budget of 1e-09 s" in vi.solve(game, max_seconds=1e-9).message
    result = vi.solve(game, tol=0)
    assert result.gap < 1e-15
    assert result.operator_calls < 100


def test_a_start_that_is_a_solution_is_kept(tmp_path):
    earlier = vi.solve(load(tmp_path, kuhn()))
    assert vi.solve(load(tmp_path, kuhn(scale=2)), start=earlier).operator_calls == 1


@pytest.mark.parametrize("name", ["extragradient", "operator-extrapolation", "golden-ratio"])
def test_a_named_method(name, tmp_path):
    game = load(tmp_path, kuhn())
    result = vi.solve(game, tol=2e-2, method=name)
    assert (result.status, result.method) == ("converged", name)
    assert naive_gap(kuhn(), game) == pytest.approx(result.gap, abs=1e-12)


def test_the_default_device_plays_no_part(method, tmp_path):
    with torch.device("meta"):
        result = vi.solve(load(tmp_path, kuhn()), tol=1e-3)
    assert (result.status, result.solution[0].device.type) == ("converged", "cpu")
