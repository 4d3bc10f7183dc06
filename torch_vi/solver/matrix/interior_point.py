"""Matrix games by interior-point steps: whole batches, or what matters of a large game."""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi.games.problem import MatrixProblem
from torch_vi.solver.effort import Effort, Search
from torch_vi.solver.matrix.central_path import Candidates, CentralPath
from torch_vi.tensors.precision import widened

_MOST_STEPS = 60
_CHUNK = 2**19  # entries of a batch that go together, so that they stay in the cache
_MOST_CAREFUL = 1200
"""Strategies of both players, up to which a game that is too badly conditioned is solved again."""
_MOST_ROUNDS = 12


class Trial(NamedTuple):
    """How many strategies of each player a subgame has at first, and how many it may get."""

    first: int
    most: int


def whole(problem: MatrixProblem, effort: Effort, gaps: Tensor) -> Search:
    """For a dense game or batch, whose present gaps are given."""
    A = problem.payoffs.matrix.reshape(-1, *problem.payoffs.matrix.shape[-2:])
    x, y = (strategy.view(len(A), -1) for strategy in problem.save())
    best = Candidates(x, y, gaps.view(-1))
    for _ in _improve(A, best, effort):
        problem.restore([best.x.view_as(problem.game.x), best.y.view_as(problem.game.y)])
        yield float(best.gaps.max())


def subgames(problem: MatrixProblem, effort: Effort, trial: Trial) -> Search:
    """Solve the game among some strategies of each player, bring in better ones, and repeat.

    Their number grows with the strategies in use. It ends if these need more places than the trial
    allows, or when the gap stops falling.
    """
    strategies, generator = problem.save(), torch.Generator().manual_seed(0)
    size, records = trial.first, [torch.inf, torch.inf]
    for _ in range(_MOST_ROUNDS):
        losses, gains = problem.payoffs.exact_products(*strategies)
        rows, columns = (
            _contenders(strategy, costs, size, generator)
            for strategy, costs in zip(strategies, (losses, -gains), strict=True)
        )
        A = problem.payoffs.exact_block(rows, columns)[None]
        best = Candidates(
            A.new_zeros(A.shape[:2]), A.new_zeros(1, len(columns)), A.new_full([1], torch.inf)
        )
        for _ in _improve(A, best, effort, share=A.numel() / problem.payoffs.matrix.shape.numel()):
            pass
        strategies = [
            torch.zeros_like(strategy).index_copy_(0, indices, part[0])
            for strategy, indices, part in zip(strategies, (rows, columns), best, strict=False)
        ]
        effort.spend(2)
        problem.restore(strategies)
        yield (gap := problem.game.gap())
        size = max(size, *(2 * int(_is_used(strategy).sum()) for strategy in strategies))
        if size > trial.most or not gap < records[-2] / 2:
            return
        records.append(gap)


def _contenders(strategy: Tensor, costs: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """Those in use, the best reply, some that beat the present ones, and any others.

    They are drawn at random, since the very best are often near copies of each other.
    """
    is_used, rank = (
        _is_used(strategy),
        torch.rand(len(strategy), generator=generator, device="cpu").to(costs),
    )
    is_better = costs < costs @ strategy
    rank += is_better & (rank * is_better.sum() < size / 3)  # about a third of the places
    if is_used.sum() <= size:
        rank += 2 * is_used
    return rank.index_fill_(0, costs.argmin(), 4).topk(min(size, len(rank))).indices


def _is_used(strategy: Tensor) -> Tensor:
    return strategy > 1e-4 * strategy.max()


def _improve(A: Tensor, best: Candidates, effort: Effort, share: float = 1.0) -> Iterator[None]:
    """Write better strategies into `best` until each gap is reached. It yields after each write."""
    effort.note("interior-point")
    chunk = max(1, _CHUNK // A[0].numel())
    for is_careful in (False, True)[: 1 + (sum(A.shape[1:]) <= _MOST_CAREFUL)]:
        open_games = torch.nonzero(~(best.gaps <= effort.aim))[:, 0]
        for games in open_games.split(chunk) if len(open_games) else ():
            path = CentralPath(widened(A[games]), is_careful=is_careful)
            # A small game that fails is solved again, so its early iterates are of no use.
            keeps_all = is_careful or effort.is_watched or A[0].numel() > 10_000
            yield from _follow(path, games, best, effort, share / len(A), keeps_all=keeps_all)


def _follow(
    path: CentralPath,
    games: Tensor,
    best: Candidates,
    effort: Effort,
    cost: float,
    *,
    keeps_all: bool,
) -> Generator[None, None, None]:
    """It goes a little beyond the aim, since the unused strategies then get exactly 0."""
    ripe = effort.aim / 30
    for _ in range(_MOST_STEPS):
        effort.spend(4 * cost * len(games))
        estimates = path.step()
        if not keeps_all and estimates.min() > ripe:
            continue
        found = path.candidates(effort.aim)
        is_better = found.gaps <= best.gaps[games].clamp_min(effort.aim)
        for stored, new in zip(best, found, strict=True):
            stored[games[is_better]] = new[is_better]
        is_open = best.gaps[games] > effort.aim
        goes_on = (is_open | (estimates > ripe)) & path.has_digits_left(estimates)
        if not goes_on.any():
            break
        if is_open.any():
            yield
        if not goes_on.all():
            path.keep(goes_on)
            games = games[goes_on]
    yield
