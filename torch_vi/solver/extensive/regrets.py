"""Counterfactual regret minimization, with one pass over each level of a player's tree.

This is Tammelin's CFR+, in which the players take turns and negative regrets are dropped. Its
regrets circle around an equilibrium. Here they are also pulled toward their own recent mean, a
negative momentum that damps the circling. No rate is proved for that, but each gap is exact.
"""

import sys

import torch
from torch import Tensor

from torch_vi.games.extensive.sequence_form import SequenceForm
from torch_vi.games.extensive.treeplex import Treeplex

_PULL, _RENEWAL = 0.4, 1.2
"""Over √t: the share of the way that the regrets go to their mean, and the mean to them."""
_RECENCY = 4
"""The average weighs the plan of iteration t by about this power of t."""
_FLOOR = 1e-30
"""The least regret, in typical payoffs. It keeps off 0/0, and off slow subnormal numbers."""


class RegretMatching:
    def __init__(self, form: SequenceForm) -> None:
        floor = max(_FLOOR * form.typical_entry, sys.float_info.min)
        self._form, self._players = form, [_Player(own, floor) for own in form.treeplexes]
        self.iteration = 0

    @property
    def last(self) -> list[Tensor]:
        return [player.plan for player in self._players]

    @property
    def average(self) -> list[Tensor]:
        return [player.average for player in self._players]

    @torch.inference_mode()
    def step(self) -> None:
        self.iteration += 1
        for index, player in enumerate(self._players):
            player.learn(self._form.gains(index, self._players[1 - index].plan), self.iteration)


class _Player:
    """On a small tree, making a view takes as long as using it. So each is made once."""

    def __init__(self, treeplex: Treeplex, floor: float) -> None:
        self._treeplex, self._floor = treeplex, floor
        self._behaviour = treeplex.uniform.clone()
        self.plan = treeplex.plan(self._behaviour)
        self.average = self.plan.clone()
        self._regrets, self._mean_regrets, self._gains = self.plan.new_zeros(3, len(treeplex))
        columns = treeplex.previous, self._behaviour, self._gains, self.plan
        self._levels = [[column[own] for column in columns] for _, own in treeplex.levels]

    def learn(self, gains: Tensor, t: int) -> None:
        treeplex, regrets = self._treeplex, self._regrets
        gains = self._gains.copy_(gains)
        for previous, moves, own_gains, _ in self._levels[:0:-1]:  # add what later moves gain
            gains.scatter_add_(0, previous, moves * own_gains)
        expected = treeplex.totals(gains * self._behaviour)
        regrets.add_(gains).sub_(expected.index_select(0, treeplex.owners))
        regrets.lerp_(self._mean_regrets, _PULL / t**0.5).clamp_min_(self._floor)
        self._mean_regrets.lerp_(regrets, min(1.0, _RENEWAL / t**0.5))

        totals = treeplex.totals(regrets).index_select(0, treeplex.owners)
        torch.div(regrets, totals, out=self._behaviour)
        for previous, moves, _, own_plan in self._levels:
            torch.mul(self.plan.index_select(0, previous), moves, out=own_plan)
        self.average.lerp_(self.plan, (_RECENCY + 1) / (_RECENCY + t))
