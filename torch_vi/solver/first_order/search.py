"""Any game: a method with restarts, from its average or its last iterate, whichever is better.

On affine problems with polyhedral sets this turns an error of O(1/k) into a linear rate: see
Applegate, Hinder, Lu and Lubin, *Faster first-order primal-dual methods for linear programming
using restarts and sharpness*.
"""

import math

import torch

from torch_vi.games import Game
from torch_vi.games.problem import Problem
from torch_vi.optim import AdaptiveExtraGradient, Method
from torch_vi.solver.effort import Effort, Search
from torch_vi.solver.first_order.probes import point_and_field
from torch_vi.solver.first_order.recipes import Recipe


class Epoch:
    """The iterations since the last restart."""

    def __init__(self, first_iteration: int, error: float) -> None:
        self.first_error = self._previous = error
        self._start = first_iteration

    def is_over(self, iteration: int, error: float) -> bool:
        """After much progress, after some that has turned back, or after a third of the run."""
        has_turned, self._previous = error > self._previous, error
        if error <= self.first_error * (0.8 if has_turned else 0.2):
            return True
        return iteration - self._start >= 0.36 * iteration


def search(problem: Problem[Game], effort: Effort, recipe: Recipe) -> Search:
    def measured() -> tuple[torch.Tensor, float]:
        """All errors, and the worst of an open problem."""
        effort.spend()
        errors = problem.errors()
        return errors, float(errors[effort.is_open].max())

    errors, error = measured()
    yield errors
    effort.note(recipe.name)
    runner = recipe.build(problem, effort)
    opt, epoch, safe = runner.opt, Epoch(0, error), problem.save()
    balance = (
        _Balance(problem.game, opt, effort) if recipe.is_default and _Balance.suits(opt) else None
    )
    while True:
        for _ in range(min(30, 5 + opt.iteration // 10)):
            runner.iterate()
        with runner.showing_last():
            errors, last = measured()
            # A step size that was guessed may be too long. That is no reason to give up.
            has_blown_up = recipe.guesses_step and not last <= 100 * epoch.first_error
            if not has_blown_up:
                yield errors
        if not has_blown_up:
            with opt.output():
                errors, average = measured()
                yield errors
            if not epoch.is_over(opt.iteration, error := min(last, average)):
                continue
            with opt.output() if average < last else runner.showing_last():
                safe = problem.save()

        problem.restore(safe)
        runner.restart()
        if recipe.guesses_step:
            _shorten_steps(opt, runner.longest_step(), has_blown_up=has_blown_up)
        epoch = Epoch(opt.iteration, epoch.first_error if has_blown_up else error)
        if balance:
            balance.update()


def _shorten_steps(opt: Method, limit: float, *, has_blown_up: bool) -> None:
    """Toward `limit`, but gently: the slopes that were met may have been far from the solution."""
    for group in opt.param_groups:
        lr = group["lr"]
        group["lr"] = max(lr / 4, min(lr / 2 if has_blown_up else lr, limit))
        if lr and group.get("extrapolation_lr"):
            group["extrapolation_lr"] *= group["lr"] / lr


class _Balance:
    """Gives each player a step size in its own units: how far it moved, over its change of F.

    In a bilinear game this is the primal weight of Applegate et al. Without it, one player on
    another scale would hold all the others back.
    """

    def __init__(self, game: Game, opt: Method, effort: Effort) -> None:
        self._game, self._opt, self._effort = game, opt, effort
        self._before = self._observe()

    @staticmethod
    def suits(opt: Method) -> bool:
        """It needs a search for the common factor, and measures in the Euclidean norm."""
        geometries = [getattr(g["constraint"], "geometry", None) for g in opt.param_groups]
        searches = isinstance(opt, AdaptiveExtraGradient)
        return searches and len(geometries) > 1 and "entropy" not in geometries

    def update(self) -> None:
        groups = self._opt.param_groups
        before, self._before = self._before, self._observe()
        wishes = {}
        for index, (old, new) in enumerate(zip(before, self._before, strict=True)):
            moved, changed = (float((b - a).norm()) for a, b in zip(old, new, strict=True))
            if 0 < moved < math.inf and 0 < changed < math.inf:
                wishes[index] = math.log(moved / changed / groups[index]["lr"])
        for index, wish in wishes.items():  # the method's own search sets the common factor
            change = wish - sum(wishes.values()) / len(wishes)
            groups[index]["lr"] *= math.exp(max(-2.0, min(2.0, change / 4)))

    def _observe(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """Each player's point and field."""
        self._effort.counted(self._game)()
        return [point_and_field(group["params"]) for group in self._opt.param_groups]
