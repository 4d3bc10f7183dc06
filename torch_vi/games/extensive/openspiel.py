"""OpenSpiel's games, by a walk through all of their states."""

import math
import random
from bisect import bisect_right
from itertools import accumulate, product
from typing import Any

from torch import Tensor

from torch_vi._utils import checks
from torch_vi.games.extensive.sequence_form import SequenceForm
from torch_vi.games.extensive.tree import LARGEST_PAYOFF, Tree, Unsolvable, check_players

_CHANCE, _SIMULTANEOUS, _TERMINAL = -1, -2, -4  # what `current_player` gives for these nodes
_WAY_OUT = {"goofspiel": ". Goofspiel has it with imp_info=True"}


def read(game: Any, max_nodes: int) -> SequenceForm:
    game = _loaded(game)
    try:
        _check_kind(game)
        if _seems_larger(game.new_initial_state(), max_nodes):
            raise _too_large(max_nodes)
        tree = _walk(game.new_initial_state(), max_nodes)
        _check_returns(tree.table()[:, 3:])
        return tree.sequence_form([[*player.sets] for player in tree.players])
    except Unsolvable as error:
        way_out = _WAY_OUT.get(game.get_type().short_name, "") if "recall" in str(error) else ""
        raise ValueError(f"{game}: {error}{way_out}") from None


def _loaded(game: Any) -> Any:
    pyspiel = checks.optional_module("pyspiel", extra="openspiel")
    if isinstance(game, pyspiel.Game):
        return game
    if not isinstance(game, str):
        raise TypeError(f"game must be a name such as 'kuhn_poker' or a pyspiel.Game, not {game!r}")
    if (name := game.partition("(")[0]) not in pyspiel.registered_names():
        raise ValueError(checks.unknown("OpenSpiel game", name, pyspiel.registered_names()))
    try:
        return pyspiel.load_game(game)
    except (pyspiel.SpielError, IndexError) as error:
        raise ValueError(f"OpenSpiel cannot load {game!r}: {error}") from None


def _check_kind(game: Any) -> None:
    check_players(game.num_players())
    kind = game.get_type()
    if kind.utility.name not in ("ZERO_SUM", "CONSTANT_SUM"):
        raise Unsolvable("the game is general-sum. Only games with a constant sum can be solved")
    if kind.chance_mode.name == "SAMPLED_STOCHASTIC":
        raise Unsolvable("the game samples its chance moves, so their probabilities are unknown")
    if not kind.provides_information_state_string:
        raise Unsolvable("the game has no information-state strings to tell what a player knows")


def _check_returns(returns: Tensor) -> None:
    """A game's type only declares a constant sum."""
    size, sums = returns.abs().max(), returns.sum(1)
    if not (size <= LARGEST_PAYOFF and sums.max() - sums.min() <= 1e-9 * size):
        raise Unsolvable(
            f"the returns must have a constant sum, and none may exceed {LARGEST_PAYOFF:g}. Their "
            f"sums range from {sums.min():.15g} to {sums.max():.15g}, and the largest is {size:g}"
        )


def _too_large(max_nodes: int) -> Unsolvable:
    return Unsolvable(
        f"the tree is too large: it has more than max_nodes={max_nodes:,} nodes. Take a smaller "
        "variant of the game, or raise max_nodes"
    )


def _seems_larger(root: Any, limit: int) -> bool:
    """A close case gets a closer look. If that leaves a doubt, it is for the walk to count."""
    nodes = _estimated_nodes(root, sample=100, enough=10 * limit)
    if limit / 2 < nodes <= 10 * limit:
        nodes = _estimated_nodes(root, sample=3000, enough=2 * limit)
    return nodes > 1.25 * limit


def _estimated_nodes(root: Any, *, sample: int, enough: int) -> float:
    """Follow a random sample of each depth's states: Rubinstein's stochastic enumeration."""
    generator, states, nodes, width = random.Random(0), [root], 1.0, 1.0
    while states and nodes <= enough:
        choices = [*map(_choices, states)]
        ends = [0, *accumulate(math.prod(map(len, lists)) for lists in choices)]
        width *= ends[-1] / len(states)
        nodes += width
        parents, states = states, []
        for child in generator.sample(range(ends[-1]), min(ends[-1], sample)):
            parent = bisect_right(ends, child) - 1
            states.append(_child(parents[parent], choices[parent], child - ends[parent]))
    return nodes


def _choices(state: Any) -> list[list[int]]:
    """The actions of each who moves here. One who sits out a simultaneous move gives a 0."""
    if state.is_simultaneous_node():
        return [state.legal_actions(player) or [0] for player in (0, 1)]
    return [state.legal_actions()]


def _child(state: Any, choices: list[list[int]], index: int) -> Any:
    if len(choices) == 1:
        return state.child(choices[0][index])
    row, column = divmod(index, len(choices[1]))
    return _after_both(state, choices[0][row], choices[1][column])


def _after_both(state: Any, *actions: int) -> Any:
    child = state.clone()
    child.apply_actions(actions)
    return child


def _walk(root: Any, max_nodes: int) -> Tree:
    """Depth first, without recursion. Nearly all of the time goes into the calls to OpenSpiel."""
    tree = Tree()
    add_leaf, enter = tree.leaves.fromlist, [player.enter for player in tree.players]
    pending = [(root, 0, 0, 1.0)]  # a state, the players' sequences, and the probability by chance
    for _ in range(max_nodes):
        state, row, column, chance = pending.pop()
        player = state.current_player()
        if player == _TERMINAL:
            add_leaf([row, column, chance, *state.returns()])
        elif player == _CHANCE:
            for action, probability in reversed(state.chance_outcomes()):
                pending.append((state.child(action), row, column, chance * probability))
        elif player == _SIMULTANEOUS:
            rows, columns = _moves(tree, state, 0, row), _moves(tree, state, 1, column)
            for (row, first), (column, second) in product(rows[::-1], columns[::-1]):
                pending.append((_after_both(state, first, second), row, column, chance))
        else:
            actions = state.legal_actions()
            first = enter[player](
                state.information_state_string(), column if player else row, actions
            )
            for index in range(len(actions) - 1, -1, -1):
                if index:
                    child = state.child(actions[index])
                else:  # the state is needed no more, and a copy takes longer than a move
                    (child := state).apply_action(actions[0])
                if player:
                    pending.append((child, row, first + index, chance))
                else:
                    pending.append((child, first + index, column, chance))
        if not pending:
            return tree
    raise _too_large(max_nodes)


def _moves(tree: Tree, state: Any, player: int, sequence: int) -> list[tuple[int, int]]:
    """The sequences and the actions of one player's part in a simultaneous move."""
    if not (actions := state.legal_actions(player)):
        return [(sequence, 0)]
    first = tree.players[player].enter(state.information_state_string(player), sequence, actions)
    return [*enumerate(actions, first)]
