"""Two-player games with moves in turn and hidden information, such as poker."""

import math
import os
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.games.base import Game, player
from torch_vi.games.extensive import efg, openspiel
from torch_vi.games.extensive.sequence_form import Action, SequenceForm
from torch_vi.games.extensive.tree import MOST_NODES


class ExtensiveGame(Game):
    """A game tree of two players with a constant sum and perfect recall, in sequence form.

    Build one with `from_openspiel` or `from_efg`. They refuse any other kind of game, a tree of
    more than `max_nodes` nodes, and one in which a player moves more than 10,000 times in a play.

    A player's variable is a plan. For each sequence of the player's own moves, it holds the
    probability of making all of them. The payoff is bilinear in the two plans, and the projection
    onto them is exact, so the methods for monotone games apply. The game works in float64 on the
    CPU. A call returns the first player's gain. The payoffs are plain numbers and not tensors, so
    `vi.solve` refuses `differentiable=True`.

    Attributes:
        x, y: the first and the second player's plans. At first, all moves are equally likely.
        form: the sequence form, for solvers.
    """

    _is_pure = True

    def __init__(self, form: SequenceForm) -> None:
        if not isinstance(form, SequenceForm):
            raise TypeError(
                f"ExtensiveGame takes no {type(form).__name__}. Build it with "
                "ExtensiveGame.from_openspiel(game) or ExtensiveGame.from_efg(path)"
            )
        self.form = form
        first, second = form.treeplexes
        self.x, self.y = (own.plan(own.uniform).requires_grad_() for own in (first, second))
        super().__init__(
            [player([self.x], constraint=first), player([self.y], constraint=second, maximize=True)]
        )

    @classmethod
    def from_openspiel(cls, game: Any, *, max_nodes: int = MOST_NODES) -> Self:
        """From a name such as "liars_dice(dice_sides=4)", or from a loaded game.

        Moves may be simultaneous. An information set is named by the game's own
        `information_state_string`, and an action by its number. The tree's size is first estimated
        from a sample, so that a game such as chess is refused at once.
        """
        return cls(openspiel.read(game, checks.count("max_nodes", max_nodes)))

    @classmethod
    def from_efg(
        cls,
        path: str | os.PathLike[str],
        *,
        encoding: str | None = None,
        max_nodes: int = MOST_NODES,
    ) -> Self:
        """From a file of Gambit.

        Information sets and actions have the file's names. One whose name is empty or shared gets
        its number too, as in "#2" or "raise #2". A file that is neither Unicode nor Windows-1252
        needs its `encoding` for the names to come out right.
        """
        return cls(efg.read(path, encoding, checks.count("max_nodes", max_nodes)).form)

    @torch.no_grad()
    def __call__(self) -> Tensor:
        # As in a matrix game, these are the gradients of the first player's loss.
        self.x.grad = self.form.gains(0, self.y).neg_()
        self.y.grad = self.form.gains(1, self.x)
        return self.form.shift - self.x @ self.x.grad

    @cached_property
    def lipschitz(self) -> float:
        """A bound on the operator's Lipschitz constant."""
        return self.form.norm_bound() or 1.0

    def gap(self) -> float:
        """What both players together gain by best responses, which OpenSpiel calls `nash_conv`.

        It is infinite if x or y is not a plan.
        """
        first, second = self.form.treeplexes
        if not (first.holds(self.x.detach()) and second.holds(self.y.detach())):
            return math.inf
        return self.form.gap(self._plan(0), self._plan(1))

    def value(self) -> float:
        """The first player's expected gain, which is within `gap` of the game's value."""
        return float(self._plan(0) @ self.form.gains(0, self._plan(1))) + self.form.shift

    def strategy(self, player: int) -> dict[str, dict[Action, float]]:
        """{information set: {action: probability}}, for player 0 or player 1.

        At a set that the player's own moves never lead to, all actions are equally likely.
        """
        if checks.count("player", player, minimum=0) > 1:
            raise ValueError(f"player must be 0 for the first or 1 for the second, not {player}")
        behaviour = self._behaviour(player).tolist()
        return {
            name: dict(zip(actions, behaviour[first : first + len(actions)], strict=True))
            for name, actions, first in self.form.decisions[player]
        }

    def _behaviour(self, player: int) -> Tensor:
        return self.form.treeplexes[player].behaviour((self.x, self.y)[player].detach())

    def _plan(self, player: int) -> Tensor:
        """That of `strategy`. The variable may differ from it by rounding."""
        return self.form.treeplexes[player].plan(self._behaviour(player))
