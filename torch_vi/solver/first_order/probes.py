"""What a few evaluations tell of an operator whose constants are not known."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_vi.constraints import Simplex
from torch_vi.games import Game
from torch_vi.games.problem import Problem
from torch_vi.optim import GradientDescentAscent
from torch_vi.solver.effort import Effort


def point_and_field(variables: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The variables and their gradients, each as one vector."""
    fields = [torch.zeros_like(v) if v.grad is None else v.grad for v in variables]
    z, F = (torch.cat([t.detach().flatten() for t in tensors]) for tensors in (variables, fields))
    return z, F


class SlopeWatch:
    """The game as a closure that notes how steeply F changes from one call to the next."""

    def __init__(self, problem: Problem[Game], effort: Effort) -> None:
        self._call, self._variables = effort.counted(problem.game), problem.variables
        self._last: tuple[Tensor, Tensor] | None = None
        self._steepest = 0.0

    def __call__(self) -> Any:
        result = self._call()
        z, F = point_and_field(self._variables)
        if self._last is not None:
            distance, change = float((z - self._last[0]).norm()), float((F - self._last[1]).norm())
            # Over a shorter distance, the change may be rounding.
            if distance > torch.finfo(z.dtype).eps ** 0.5 * float(z.norm()) and change < math.inf:
                self._steepest = max(self._steepest, change / distance)
        self._last = z, F
        return result

    def take(self) -> float:
        """The steepest slope since it was last asked for: a lower bound on L."""
        steepest, self._steepest = self._steepest, 0.0
        return steepest


def nearby_slope(problem: Problem[Game], effort: Effort) -> float:
    """The steepest slope that a few short steps meet, or 1 if they meet none."""
    start, watch = problem.save(), SlopeWatch(problem, effort)
    probe = GradientDescentAscent(problem.game.param_groups())
    try:
        for _ in range(5):
            watch()
            z, F = point_and_field(problem.variables)
            if not 0 < F.norm() < math.inf:
                break
            for group in probe.param_groups:
                group["lr"] = float(1e-2 * (1 + z.norm()) / F.norm())
            probe.step()
    finally:
        problem.restore(start)
    return watch.take() or 1.0


def is_singular_on_the_boundary(problem: Problem[Game], effort: Effort) -> bool:
    """Whether F is not finite at a corner of the game's simplices, as with a term x·log x."""
    groups = [g for g in problem.game.param_groups() if g.get("constraint") is not None]
    variables = [v for g in groups if isinstance(g["constraint"], Simplex) for v in g["params"]]
    if not variables or not all((variable > 0).all() for variable in variables):
        return False
    start = problem.save()
    try:
        for variable in variables:
            variable.data[..., 0] = variable.data.sum(-1)
            variable.data[..., 1:] = 0
        effort.counted(problem.game)()
        return not point_and_field(problem.variables)[1].isfinite().all()
    finally:
        problem.restore(start)
