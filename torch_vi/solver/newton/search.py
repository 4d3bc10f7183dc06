"""The Newton finish: when to interrupt the first-order steps, and from where to start."""

from contextlib import suppress
from typing import Self

import torch
from torch import Tensor

from torch_vi.games import Game
from torch_vi.games.problem import Problem
from torch_vi.solver.best import Best
from torch_vi.solver.effort import Effort, Exhausted
from torch_vi.solver.flattened import AUTOGRAD_FAILS, Flattened
from torch_vi.solver.newton.barrier import Barrier
from torch_vi.solver.newton.jacobians import Jacobian, Jacobians
from torch_vi.solver.newton.natural_map import descend
from torch_vi.solver.newton.peaks import is_on_a_peak

_MOST_AT_ONCE = 64
"""A batch of problems with up to this many variables takes Newton's steps before any others."""


class Finisher:
    """Takes Newton's steps for the open problems, and offers the points that they reach.

    Args:
        is_warm: the game's present point solves a similar problem.
    """

    def __init__(self, flat: Flattened, effort: Effort, best: Best, *, is_warm: bool) -> None:
        self._flat, self._effort, self._best, self._is_warm = flat, effort, best, is_warm
        self._jacobians, self._start = Jacobians(flat), flat.point()
        self._first_errors = flat.problem.for_each(torch.inf)
        self._first_sizes = flat.problem.sizes()
        self._has_left_start = torch.zeros_like(effort.is_open)
        self._has_answered_doubt = torch.zeros_like(effort.is_open)
        size = self._start.shape[1]
        self._due = 60 + min(3500, size**3 / 3e6)  # calls that take about as long as Newton's steps
        if flat.problem.batch_shape and size <= _MOST_AT_ONCE:
            self._due = 0

    @classmethod
    def if_small(
        cls, problem: Problem[Game], effort: Effort, best: Best, *, is_warm: bool
    ) -> Self | None:
        if problem.has_jacobian and (flat := Flattened(problem, effort.spend)).is_small:
            return cls(flat, effort, best, is_warm=is_warm)
        return None

    def consider(self, errors: Tensor) -> None:
        """The first-order steps have reached a point with these errors. Help where they fail."""
        effort, least = self._effort, self._best.errors
        first = self._first_errors = self._first_errors.where(self._first_errors.isfinite(), errors)
        is_doubted = self._best.is_doubted & ~self._has_answered_doubt
        self._has_answered_doubt |= is_doubted
        if self._is_warm or (is_doubted & effort.is_open).any():
            self._polish_best(is_doubted | self._is_warm)
            self._is_warm = False
        needs_help = errors.isnan() | is_doubted
        if effort.calls >= self._due:
            # Newton's method would also find a point that every other method flees from.
            has_grown = self._flat.problem.sizes() > 3 * self._first_sizes
            is_due = effort.is_open & ~(errors.isfinite() & (errors > 3 * first) & has_grown)
            is_end_in_sight = (least * (least / first) ** 1.5 <= effort.aim) & (least > effort.tol)
            needs_help |= (is_slow := is_due & ~is_end_in_sight)
            if is_due.any():
                self._due = (4 if is_slow.any() else 1.5) * max(effort.calls, 30)
        self.attempt(needs_help)

    def attempt(self, chosen: Tensor) -> None:
        """Interior steps fail from some starts, so it tries several.

        The user's start comes first. The best point may be on its way into a corner where F is
        singular, and where the residual is small without a solution.
        """
        if not self._open(chosen).any():
            return
        is_new = chosen & ~self._has_left_start
        self._has_left_start |= chosen
        with self._best.visiting(), suppress(*AUTOGRAD_FAILS):
            barrier = Barrier(self._flat, self._jacobians)
            self._from_inside(barrier, self._start, 1.0, is_new, is_bold=True)
            self._from_inside(barrier, self._start, 1e3, is_new, is_bold=True)
            self._polish_best(chosen)
            self._from_inside(barrier, self._best_point(), 1.0, chosen, is_bold=False)
            self._from_inside(barrier, self._start, 0.1, is_new, is_bold=False)

    def _polish_best(self, chosen: Tensor) -> None:
        if self._open(chosen).any():
            with self._best.visiting(), suppress(*AUTOGRAD_FAILS):
                z = descend(self._flat, self._jacobians, self._best_point(), self._open(chosen))
                self._offer(z, chosen)

    def polish_solutions(self) -> Jacobian | None:
        """Move the game's solutions as near as rounding allows, unless that unsolves them.

        It returns the last Jacobian that it knows, which may also serve the gradients.
        """
        flat, z = self._flat, self._flat.point()
        is_solved = torch.ones(len(z), dtype=torch.bool, device=z.device)
        is_solved[[*self._best.endings]] = False
        with suppress(Exhausted, *AUTOGRAD_FAILS):
            nearer = descend(flat, self._jacobians, z, is_solved)
            if not torch.equal(nearer, z):
                flat.move_to(nearer)
                stays_solved = self._best.judge.examine(self._effort.tol).is_solved
                z = nearer.where(stays_solved.to(z.device)[:, None], z)
        flat.move_to(z)
        return self._jacobians.last

    def _from_inside(
        self, barrier: Barrier, z: Tensor, margin: float, chosen: Tensor, *, is_bold: bool
    ) -> None:
        if not self._open(chosen).any():
            return
        for pause in barrier.pauses(z, margin, lambda: self._open(chosen), is_bold=is_bold):
            moved = pause.has_moved.cpu()
            self._offer(descend(self._flat, self._jacobians, pause.snapped, pause.has_moved), moved)
            self._offer(pause.inside, moved)

    def _offer(self, z: Tensor, chosen: Tensor) -> None:
        """A point counts if it meets `tol` or halves the best error, or if the best is doubted."""
        flat, effort = self._flat, self._effort
        if not self._open(chosen).any():
            return
        flat.move_to(z)
        effort.spend()
        errors = flat.problem.errors()
        is_better = (errors <= effort.tol) | (errors < self._best.errors / 2)
        is_good = self._open(chosen & errors.isfinite() & (is_better | self._best.is_doubted))
        is_good &= ~is_on_a_peak(flat, self._jacobians, z, is_good)
        if is_good.any():
            effort.note("newton")
            self._best.offer(errors.where(is_good.cpu(), torch.inf), is_ripe=True)

    def _open(self, chosen: Tensor) -> Tensor:
        return (chosen & self._effort.is_open).to(self._flat.device)

    def _best_point(self) -> Tensor:
        with self._best.visiting(self._best.point):
            return self._flat.point()
