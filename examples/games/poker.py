"""Leduc poker: how to play the first move, and what a simpler strategy would lose.

python examples/games/poker.py

The deck has two jacks, two queens and two kings. Each player pays one chip and gets one card, and
there is a round of bets before and after a shared card. It needs the extra `openspiel`.
"""

import pyspiel

import torch_vi as vi


def main() -> None:
    rules = pyspiel.load_game("leduc_poker")
    game = vi.games.ExtensiveGame.from_openspiel(rules)
    print(f"Against random play, best replies gain {game.gap():.2f} chips in all.")

    result = vi.solve(game, tol=1e-6)
    print(f"The solver has {result.status}, and they gain {result.gap:.0e}.")
    print(f"The first player can expect {game.value():.4f} chips a hand, and opens like this:")

    strategy = game.strategy(0)
    for card, rank in ((0, "jack"), (2, "queen"), (4, "king")):
        state = rules.new_initial_state()
        state.apply_action(card)
        state.apply_action(card + 1)  # the other player's card, which the first cannot see
        moves = strategy[state.information_state_string()]
        shares = [f"{state.action_to_string(action)} {p:4.0%}" for action, p in moves.items()]
        print(f"  with a {rank:5}  {'  '.join(shares)}")

    # OpenSpiel takes the strategies as they are. Here each set keeps only its likeliest move.
    mixed = game.strategy(0) | game.strategy(1)
    predictable = {
        name: [(action, float(action == max(moves, key=moves.get))) for action in moves]
        for name, moves in mixed.items()
    }
    gain = pyspiel.nash_conv(rules, predictable)
    print(f"Against players who never mix their moves, best replies gain {gain:.2f} chips.")


if __name__ == "__main__":
    main()
