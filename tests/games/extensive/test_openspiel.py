"""OpenSpiel's games, judged by OpenSpiel."""

import pytest

import torch_vi as vi
from tests.games.extensive.trees import scatter

pyspiel = pytest.importorskip("pyspiel")
from_openspiel = vi.games.ExtensiveGame.from_openspiel
GOOFSPIEL = "goofspiel(num_cards=3,imp_info=True)"


def judged(name, game):
    """The gap and the value. OpenSpiel measures a simultaneous game only in its form with turns."""
    spiel = pyspiel.load_game_as_turn_based(name)
    has_prefix = spiel.get_type().short_name == "turn_based_simultaneous_game"
    policy = pyspiel.TabularPolicy(
        {
            f"Current player: {player}\n" * has_prefix + key: [*moves.items()]
            for player in (0, 1)
            for key, moves in game.strategy(player).items()
        }
    )
    value = pyspiel.expected_returns(spiel.new_initial_state(), policy, -1, True)[0]
    return pyspiel.nash_conv(spiel, policy), value


@pytest.mark.parametrize(
    "name",
    [
        "kuhn_poker",
        "leduc_poker",
        "liars_dice(dice_sides=3)",
        "dark_hex(num_rows=2,num_cols=2)",
        GOOFSPIEL,
    ],
)
def test_the_gap_is_nash_conv(name):
    game = from_openspiel(name)
    scatter(game)
    assert (game.gap(), game.value()) == pytest.approx(judged(name, game), abs=1e-12)
    result = vi.solve(game, tol=1e-4)
    assert result.status == "converged"
    assert (result.gap, game.value()) == pytest.approx(judged(name, game), abs=1e-12)


def test_regret_matching_solves_a_game_that_is_too_large_for_the_linear_program():
    game = from_openspiel(name := "goofspiel(num_cards=4,imp_info=True)")
    result = vi.solve(game, tol=1e-3)
    assert (result.status, result.method) == ("converged", "cfr")
    assert result.operator_calls < 300  # plain CFR+ takes about 1,000
    assert (result.gap, game.value()) == pytest.approx(judged(name, game), abs=1e-12)


@pytest.mark.parametrize(
    ("spiel", "value"),
    [
        (lambda: pyspiel.load_game("leduc_poker"), -0.085606424),
        (lambda: pyspiel.load_game_as_turn_based(GOOFSPIEL), 0),
        (lambda: pyspiel.load_efg_game(pyspiel.get_kuhn_poker_efg_data()), -1 / 18),
        (lambda: pyspiel.create_matrix_game([[3, -1], [-2, 1]], [[2, 6], [7, 4]]), 1 / 7),
    ],
    ids=["leduc", "with turns", "efg", "constant sum"],
)
def test_a_loaded_game(spiel, value):
    game = from_openspiel(spiel())
    assert vi.solve(game, tol=1e-9).status == "converged"
    assert game.value() == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("kuhn_poker(players=3)", "has 3 players"),
        ("catch", "has 1 player,"),
        ("matrix_pd", "general-sum"),
        ("liars_dice_ir(dice_sides=4)", "imperfect recall"),
        ("goofspiel(num_cards=4)", "imperfect recall.* imp_info=True"),
        ("zerosum(game=negotiation())", "samples its chance moves"),
        ("pig", "no information-state strings"),
        ("chess", "too large"),
        ("goofspiel", "too large"),
        (pyspiel.hunl_game_string("fullgame"), "too large"),
        ("leduc", "leduc_poker"),
        ("kuhn_poker(cards=4)", "cannot load"),
    ],
)
def test_another_kind_of_game_is_refused_with_the_reason(name, reason):
    with pytest.raises(ValueError, match=reason):
        from_openspiel(name)


def test_a_declared_sum_is_checked():
    spiel = pyspiel.load_game("matrix_mp")
    parts = spiel.get_type(), {}, ["a", "b"], ["a", "b"], [[1, 0], [0, 1]], [[-1, 0], [0, 1]]
    with pytest.raises(ValueError, match="sums range from 0 to 2"):
        from_openspiel(pyspiel.MatrixGame(*parts))


def test_the_limit_on_nodes_is_exact():
    assert len(from_openspiel("kuhn_poker", max_nodes=58).strategy(0)) == 6
    with pytest.raises(ValueError, match="max_nodes=57 "):
        from_openspiel("kuhn_poker", max_nodes=57)
