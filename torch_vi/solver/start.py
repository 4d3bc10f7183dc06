"""`start=`: the answer to one problem as the first point of another."""

import torch
from torch import Tensor

from torch_vi.constraints.prox import Prox
from torch_vi.games import Game
from torch_vi.games.problem import Problem, TrafficProblem
from torch_vi.solver.result import Result


@torch.no_grad()
def adopt(problem: Problem[Game], start: Result) -> None:
    """Move the game to the nearest feasible point. An error leaves it where it is."""
    if isinstance(problem, TrafficProblem) != (start._routes is not None):
        raise ValueError("start and the game must both be road networks, or neither")
    if isinstance(problem, TrafficProblem):
        problem.follow(start._routes)
        return
    ours = [tuple(player.shape) for player in by_player(problem, problem.variables)]
    theirs = [tuple(player.shape) for player in start.solution]
    if ours != theirs:
        raise ValueError(
            f"start has players of the shapes {theirs}, but this game has {ours}. Give the result "
            "of a game with the same variables"
        )
    for group, values in zip(problem.groups, start.solution, strict=True):
        sizes = [variable.numel() // problem.count for variable in group["params"]]
        for variable, part in zip(
            group["params"], problem.rows(values).split(sizes, 1), strict=True
        ):
            if variable.requires_grad:
                point = part.reshape_as(variable).to(variable)
                variable.copy_(Prox(group.get("constraint"), None)(point, 0.0))


def by_player(problem: Problem[Game], values: list[Tensor]) -> list[Tensor]:
    """From a tensor for each variable to one for each player, as in `Result.solution`."""
    rest = iter(values)
    players = [[next(rest) for _ in group["params"]] for group in problem.groups]
    return [
        own[0]
        if len(own) == 1
        else torch.cat([*map(problem.rows, own)], 1).view(*problem.batch_shape, -1)
        for own in players
    ]
