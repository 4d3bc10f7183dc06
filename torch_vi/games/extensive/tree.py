"""What a walk through a game tree collects, and the checks that the game is of a solvable kind."""

from array import array
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_vi.games.extensive.sequence_form import Action, Decision, SequenceForm
from torch_vi.games.extensive.treeplex import Treeplex

MOST_NODES = 5_000_000
MOST_MOVES = 10_000
"""Of one player in one play. Each is a level, and a pass takes the levels one by one."""
LARGEST_PAYOFF = 1e100
"""Beyond it, the squares that a norm needs could overflow."""


class Unsolvable(ValueError):
    """The tree is no game of the kind that has a sequence form. The reader adds where it is."""


class _Set(NamedTuple):
    first: int
    parent: int
    actions: Sequence[Action]


class Player:
    """One player's information sets. Sequences are numbered as they are met, from 0 for none."""

    def __init__(self) -> None:
        self.sets: dict[Any, _Set] = {}
        self._lengths = [0]

    def enter(self, key: Hashable, parent: int, actions: Sequence[Action]) -> int:
        """The first action's sequence, at a node of the set `key` that `parent` has led to."""
        known = self.sets.get(key)
        if known is None:
            known = self.sets[key] = _Set(len(self._lengths), parent, actions)
            self._lengths += [self._lengths[parent] + 1] * len(actions)
            if self._lengths[-1] > MOST_MOVES:
                raise Unsolvable(f"the tree is too deep: a player moves over {MOST_MOVES:,} times")
        elif known.parent != parent:
            # By induction from the root, the same last move means the same moves before it too.
            raise Unsolvable(
                f"the game has imperfect recall: at the information set {key!r}, the player has "
                "forgotten an own move or what was known at it. Only perfect recall can be solved"
            )
        elif known.actions != actions:
            raise Unsolvable(f"the nodes of the information set {key!r} have different actions")
        return known.first

    def by_level(self, names: Sequence[str]) -> tuple[Treeplex, list[Decision], Tensor]:
        """With the sequences sorted by their length. The last item is each one's new number."""
        sets = [_Set(0, 0, [""]), *self.sets.values()]
        firsts, parents, sizes = _integers([(s.first, s.parent, len(s.actions)) for s in sets]).T
        lengths = _integers(self._lengths)
        numbers = lengths.argsort(stable=True).argsort()
        depths, order = lengths[firsts].sort(stable=True)
        actions = (known.actions for known in self.sets.values())
        decisions = map(Decision, names, actions, numbers[firsts[1:]].tolist())
        return Treeplex(numbers[parents[order]], sizes[order], depths), [*decisions], numbers


class Tree:
    """A walk tells `players` of each decision, and extends `leaves` at each end of the game.

    Attributes:
        leaves: five numbers for each. They are the two players' sequences, the probability of the
            chance moves, and the two payoffs.
    """

    def __init__(self) -> None:
        self.players = Player(), Player()
        self.leaves = array("d")

    def table(self) -> Tensor:
        """A row for each leaf."""
        return torch.frombuffer(self.leaves, dtype=torch.float64).view(-1, 5)

    def sequence_form(self, names: Sequence[Sequence[str]]) -> SequenceForm:
        """`names` has one for each of each player's sets."""
        leaves = self.table()
        first, first_decisions, row_numbers = self.players[0].by_level(names[0])
        second, second_decisions, column_numbers = self.players[1].by_level(names[1])
        rows, columns = row_numbers[leaves[:, 0].long()], column_numbers[leaves[:, 1].long()]

        low, high = map(float, leaves[:, 3].aminmax())
        shift, width = min(max(0.0, low), high), len(second)
        cells, cell_of_leaf = (rows * width + columns).unique(return_inverse=True)
        terms = leaves[:, 2] * (leaves[:, 3] - shift)
        entries = terms.new_zeros(len(cells)).scatter_add_(0, cell_of_leaf, terms)
        cells, entries = cells[entries != 0], entries[entries != 0]
        decisions, indices = (first_decisions, second_decisions), (cells // width, cells % width)
        return SequenceForm((first, second), decisions, indices, entries, shift)


def check_players(count: int) -> None:
    if count != 2:
        raise Unsolvable(
            f"the game has {count} player{'s' * (count != 1)}, but only games of two players can "
            "be solved"
        )


def _integers(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.int64, device="cpu")
