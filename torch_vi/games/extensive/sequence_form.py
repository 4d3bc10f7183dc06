"""A game tree as a bilinear problem: all that a solver needs to know of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

from torch import Tensor

from torch_vi.games.extensive.treeplex import Treeplex

Action: TypeAlias = int | str


class Decision(NamedTuple):
    """An information set as the user knows it. The actions are the sequences from `first` on."""

    name: str
    actions: Sequence[Action]
    first: int


@dataclass(frozen=True, eq=False)
class SequenceForm:
    """With the plans x and y, the first player gains xᵀAy + shift, and the second loses that.

    See von Stengel, *Efficient computation of behavior strategies*.

    Attributes:
        treeplexes: each player's set of plans.
        decisions: each player's information sets, in the order in which the tree meets them.
        indices: the rows and the columns of A's entries that are not 0. No pair is repeated.
        entries: payoffs times the probability of the chance moves that lead to them.
        shift: the payoff nearest to 0 if all have one sign, which would only cost A digits.
    """

    treeplexes: tuple[Treeplex, Treeplex]
    decisions: tuple[list[Decision], list[Decision]]
    indices: tuple[Tensor, Tensor]
    entries: Tensor
    shift: float

    @cached_property
    def typical_entry(self) -> float:
        """The median size, which a few huge payoffs do not move."""
        return float(self.entries.abs().median().nan_to_num(1.0))

    def gains(self, player: int, opponent: Tensor) -> Tensor:
        """What each of the player's sequences gains against the opponent's plan: Ay, or −Aᵀx."""
        terms = opponent.index_select(0, self.indices[1 - player]).mul_(self.entries)
        gains = self._sums(player, terms)
        return gains.neg_() if player else gains

    def gap(self, x: Tensor, y: Tensor) -> float:
        """What the two players gain together by best responses to these plans."""
        first, second = self.treeplexes
        return float(x @ first.regrets(-self.gains(0, y)) + y @ second.regrets(-self.gains(1, x)))

    def stakes(self, x: Tensor, y: Tensor) -> float:
        """xᵀ|A|y, to which the rounding of a gap at these plans is in proportion."""
        return float((x[self.indices[0]] * y[self.indices[1]]) @ self.entries.abs())

    def norm_bound(self) -> float:
        """For A's largest singular value: the smaller of the Frobenius norm and √(‖A‖₁‖A‖∞)."""
        rows, columns = (self._sums(player, self.entries.abs()).max() for player in (0, 1))
        return min(float((rows * columns).sqrt()), float(self.entries.norm()))

    def _sums(self, player: int, terms: Tensor) -> Tensor:
        # On rows as short as a game tree's, torch's sparse formats are no faster than this.
        sums = terms.new_zeros(len(self.treeplexes[player]))
        return sums.scatter_add_(0, self.indices[player], terms)
