"""Regret matching for as long as the linear program would take, and then that program."""

import math

import torch
from torch import Tensor

from torch_vi.games import ExtensiveGame
from torch_vi.games.extensive.sequence_form import SequenceForm
from torch_vi.solver.effort import Effort, Search
from torch_vi.solver.extensive.regrets import RegretMatching

_FEW_ITERATIONS = 700
"""A linear program that costs less comes first: regret matching needs about as many for 1e-3."""
_ROUNDING = 1e-14
"""A gap below this share of the payoffs in play is their rounding."""


def search(game: ExtensiveGame, effort: Effort) -> Search:
    effort.spend()
    yield game.gap()
    matching, cost = RegretMatching(game.form), _iterations_per_program(game.form)
    if cost > _FEW_ITERATIONS:
        yield from _match(game, effort, matching, until=cost)
    if (plans := _program(game.form, effort)) is not None:
        yield (gap := _offer(game, effort, plans))
        if gap <= _ROUNDING * game.form.stakes(*plans):
            return
    yield from _match(game, effort, matching, until=math.inf)


def _iterations_per_program(form: SequenceForm) -> float:
    """Both times are in microseconds, as fitted to card, dice and bidding games."""
    size = len(form.entries) + sum(map(len, form.treeplexes))
    levels = sum(len(treeplex.levels) for treeplex in form.treeplexes)
    return float(size**1.3 / (80 + 10 * levels + size / 200))


def _match(game: ExtensiveGame, effort: Effort, matching: RegretMatching, until: float) -> Search:
    effort.note("cfr")
    while matching.iteration < until:
        # Two gaps cost about five iterations. This balances them against stopping too late.
        planned = 1 + int(2.5 * matching.iteration**0.5)
        for _ in range(max(1, min(planned, int(effort.calls_left) - 2))):
            effort.spend()
            matching.step()
        yield _offer(game, effort, matching.average, matching.last)


def _program(form: SequenceForm, effort: Effort) -> list[Tensor] | None:
    """A pivot counts as a call. Half of the budget is kept, since a run cut short gives nothing."""
    pivots = int(effort.calls_left) // 2
    if pivots < min(map(len, form.treeplexes)):
        return None
    try:
        from torch_vi.solver.extensive import linear_program
    except ModuleNotFoundError:  # SciPy is optional
        return None
    effort.spend()
    plans, pivots = linear_program.equilibrium(form, pivots, effort.seconds_left / 2)
    effort.calls += pivots
    effort.note("highs")
    return plans


def _offer(game: ExtensiveGame, effort: Effort, *candidates: list[Tensor]) -> float:
    """Move the game to the best of these pairs of plans, and return its gap."""
    effort.spend(len(candidates))
    gaps = [game.form.gap(*plans) for plans in candidates]
    with torch.no_grad():
        torch._foreach_copy_([game.x, game.y], candidates[gaps.index(min(gaps))])
    return min(gaps)
