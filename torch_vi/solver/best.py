"""Each problem's best point so far, and which problems still need work."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_vi.games import Game
from torch_vi.games.base import has_gap
from torch_vi.games.problem import Problem
from torch_vi.solver import nearness
from torch_vi.solver.effort import Effort
from torch_vi.solver.flattened import Flattened
from torch_vi.solver.status import Ending, Finding, Judge

_AT_ROUNDING = Ending("budget", "only rounding is left")


class Best:
    """Searches offer their points here. A problem that is solved or given up keeps its point.

    Attributes:
        is_doubted: for each problem, whether a residual within `tol` has proved to be no solution.
        endings: why problems were given up, by their numbers.
    """

    def __init__(self, problem: Problem[Game], effort: Effort) -> None:
        self._problem, self._effort = problem, effort
        self.point, self.errors = problem.save(), problem.for_each(torch.inf)
        self.is_doubted = torch.zeros_like(effort.is_open)
        self.judge = Judge(problem)
        self.endings: dict[int, Ending] = {}
        self._is_at_rounding, self._next_look = torch.zeros_like(effort.is_open), 0.0

    def offer(self, errors: Tensor, *, is_ripe: bool = False) -> None:
        """The game's present point has these errors. A ripe one is as good as its method can do."""
        effort = self._effort
        is_small = (errors <= effort.tol) & (effort.calls >= self._next_look)
        candidates = effort.is_open & (errors.isfinite() if is_ripe else is_small)
        try:
            if candidates.any():
                errors = self._look_at(candidates).where(candidates, errors)
        finally:  # also if the budget ends there
            # In a batch of matrix games, others than the worst may have gained at an equal error.
            is_better = errors.isfinite() & (errors <= self.errors)
            self._keep(effort.is_open & is_better & ~self._is_at_rounding, errors)

    def give_up(self, chosen: Tensor, ending: Ending) -> None:
        for index in (chosen & self._effort.is_open).nonzero()[:, 0].tolist():
            self.endings[index] = ending
        self._effort.is_open &= ~chosen

    def give_up_at_rounding(self, chosen: Tensor) -> None:
        """End those of the chosen problems for which no step could do better."""
        with self.visiting(self.point):
            is_done = chosen & self._examine().is_at_rounding
        self.give_up(is_done, _AT_ROUNDING)

    @contextmanager
    def visiting(self, point: Any = None) -> Iterator[None]:
        """The game returns to its present point afterwards, where a search expects it."""
        held = self._problem.save()
        try:
            if point is not None:
                self._problem.restore(point)
            yield
        finally:
            self._problem.restore(held)

    def _look_at(self, candidates: Tensor) -> Tensor:
        """Close the candidates that are solved, and return the certified errors."""
        effort, finding = self._effort, self._close_solved(candidates)
        is_small = candidates & (finding.errors <= effort.tol)
        if (is_doubted := is_small & effort.is_open).any():
            self._try_zeros(is_doubted)
            self.is_doubted |= is_doubted
            self._next_look = 1.2 * effort.calls
        # Such a point beats any that is no solution, however small that one's residual may be.
        is_at_rounding = candidates & finding.is_at_rounding
        is_better = ~self._is_at_rounding | (finding.errors < self.errors)
        self._keep(is_at_rounding & is_better, finding.errors)
        self._is_at_rounding |= is_at_rounding
        if self._problem.batch_shape:  # a single problem may yet round to a smaller residual
            self.give_up(is_at_rounding, _AT_ROUNDING)
        return finding.errors

    def _try_zeros(self, doubted: Tensor) -> None:
        """An entry that tends to 0 is never near it by a share of itself, unless it is set to 0."""
        flat, share = Flattened(self._problem), nearness.share_for(self._effort.tol)
        z = flat.point()
        for least in (share, 1e-5 * share):
            is_small = (z.abs() < least) & (z != 0)
            if (chosen := doubted & self._effort.is_open & is_small.any(1).cpu()).any():
                with self.visiting():
                    flat.move_to(flat.project(z.masked_fill(is_small, 0.0)))
                    self._close_solved(chosen)

    def _close_solved(self, candidates: Tensor) -> Finding:
        finding = self._examine()
        self._keep(candidates & finding.is_solved, finding.errors)
        self._effort.is_open &= ~(candidates & finding.is_solved)
        return finding

    def _examine(self) -> Finding:
        if not has_gap(self._problem.game):
            self._effort.spend(nearness.CALLS)
        return self.judge.examine(self._effort.tol)

    def _keep(self, chosen: Tensor, errors: Tensor) -> None:
        if chosen.all():
            self.point, self.errors = self._problem.save(), errors
        elif chosen.any():
            self.errors = errors.where(chosen, self.errors)
            for kept, variable in zip(self.point, self._problem.variables, strict=True):
                kept[chosen] = variable.detach()[chosen]
