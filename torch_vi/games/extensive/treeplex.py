"""The set of one player's strategies in a game tree, and the passes up and down that tree."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi.constraints import Constraint
from torch_vi.games.extensive.piecewise import Kinks

_SLACK = 1e-9
"""By which the entries of a plan may miss its equations."""


class Level(NamedTuple):
    """The information sets at which a player has made the same number of moves, and their moves."""

    sets: slice
    sequences: slice


class Treeplex(Constraint):
    """Plans: for each sequence of a player's own moves, the probability of playing all of them.

    The sequences of an information set add up to the one that leads to it. Sequence 0 is empty and
    has probability 1. It is the only one of set 0, which stands for the start. A *behaviour* has
    the same shape as a plan, and holds the probability of each sequence's last move alone.

    Args:
        parents: for each set, the sequence that leads to it.
        sizes: for each set, its number of moves.
        depths: for each set, the length of its sequences. They must not fall.

    Attributes:
        owners: for each sequence, the set of its last move.
        previous: for each sequence, the one without that move.
        levels: from the first moves to the last.
    """

    def __init__(self, parents: Tensor, sizes: Tensor, depths: Tensor) -> None:
        self.parents, self.owners = parents, torch.repeat_interleave(sizes)
        self.previous = parents[self.owners]
        self.uniform = sizes.double().reciprocal()[self.owners]
        sets = depths.bincount().cumsum(0)
        ends = pairwise(sets.tolist()), pairwise(sizes.cumsum(0)[sets - 1].tolist())
        self.levels = [Level(slice(*a), slice(*b)) for a, b in zip(*ends, strict=True)]

    def __len__(self) -> int:
        return len(self.owners)

    def totals(self, values: Tensor) -> Tensor:
        """For each set, the sum over its sequences."""
        return values.new_zeros(len(self.parents)).scatter_add_(0, self.owners, values)

    def behaviour(self, weights: Tensor) -> Tensor:
        """Moves in proportion to the positive weights, such as a plan's. Without any, all alike."""
        weights = weights.clamp_min(0)
        totals = self.totals(weights).index_select(0, self.owners)
        return torch.where(totals == 0, self.uniform, weights / totals)

    def plan(self, behaviour: Tensor) -> Tensor:
        plan = behaviour.clone()
        for _, sequences in self.levels[1:]:
            plan[sequences].mul_(plan.index_select(0, self.previous[sequences]))
        return plan

    def holds(self, point: Tensor) -> bool:
        errors = self.totals(point) - point.index_select(0, self.parents)
        errors[0] = point[0] - 1
        return bool(errors.abs().max() <= _SLACK and point.min() >= -_SLACK)

    def regrets(self, losses: Tensor) -> Tensor:
        """How much worse each move is than the best of its set, if all later moves are the best.

        A plan's product with these is what it loses beside a best response. No term is negative, so
        none cancels another.
        """
        losses, least = losses.clone(), losses.new_full((len(self.parents),), math.inf)
        for sets, sequences in reversed(self.levels):
            least.scatter_reduce_(0, self.owners[sequences], losses[sequences], "amin")
            losses.scatter_add_(0, self.parents[sets], least[sets])
        least[0] = losses[0]
        return losses.sub_(least.index_select(0, self.owners))

    def check(self, parameter: Tensor) -> None:
        if parameter.shape != self.owners.shape:
            raise ValueError(
                f"this player has {len(self):,} sequences, but the parameter has shape "
                f"{tuple(parameter.shape)}. Take the groups from game.param_groups()"
            )

    def project(self, point: Tensor) -> Tensor:
        return self.project_scaled(point, torch.ones_like(point))

    def project_scaled(self, point: Tensor, metric: Tensor) -> Tensor:
        """Exact, by one pass up the tree and one down.

        A set shares out its probability so that all moves in use have the same marginal cost, its
        price. Each move's probability is piecewise linear in that price, and the price in the set's
        probability. See Farina, Anagnostides, Luo, Lee, Kroer and Sandholm, *Near-optimal no-regret
        learning dynamics for general convex games*.
        """
        target, metric = point.to(self.uniform), metric.to(self.uniform)
        thresholds = self.regrets(-metric * target)  # the prices at which the moves come into use
        if not thresholds.isfinite().all():
            return torch.full_like(point, math.nan)
        indices, zeros = torch.arange(len(self), device="cpu"), torch.zeros_like(target)
        below, curves = Kinks(indices[:0], zeros[:0], zeros[:0]), []
        for _, sequences in reversed(self.levels):
            own = Kinks(indices[sequences], zeros[sequences], metric[sequences])
            shares = own.plus(below).inverse().delayed(thresholds)
            prices = shares.summed(self.owners).inverse().before(1.0)
            below = prices.summed(self.parents)
            curves.append((shares, prices))

        plan, price = zeros.clone(), target.new_zeros(len(self.parents))
        plan[0] = 1
        for shares, prices in reversed(curves):
            prices.add_values_(price, plan, self.parents)
            shares.add_values_(plan, price, self.owners)
        return self.plan(self.behaviour(plan)).to(point)
