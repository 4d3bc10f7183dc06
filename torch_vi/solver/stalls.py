"""When to give a problem up, before the budget is spent."""

import torch
from torch import Tensor

from torch_vi.games import ExtensiveGame, Game, MatrixGame, Traffic
from torch_vi.games.problem import Problem
from torch_vi.solver.best import Best
from torch_vi.solver.effort import Effort
from torch_vi.solver.status import Ending

_RUNAWAY = 1e14
"""Iterates that grew by this factor have no digits left for a solution of the start's size."""
_PATIENCE, _PATIENCE_IN_FLOAT32 = 20_000, 4_000
"""A problem is given up after this many calls without progress, if they are most of its calls."""
_SHORT_PATIENCE = 300
"""After this many, it is asked whether the rounding of F is all that is left of the error."""

_RAN_AWAY = Ending(
    "diverged",
    "the iterates ran away or became NaN. The problem may have no solution, or not be monotone",
)


class Stalls:
    """Follows each problem's errors.

    Args:
        is_hurried: the problems are a batch that has had Newton's steps. Those that are left are
            mostly hopeless, and the whole batch waits for them.
    """

    def __init__(
        self, problem: Problem[Game], effort: Effort, best: Best, *, is_hurried: bool
    ) -> None:
        self._problem, self._effort, self._best = problem, effort, best
        self._patience = _PATIENCE_IN_FLOAT32 if problem.is_coarse else _PATIENCE
        if is_hurried:
            self._patience = _SHORT_PATIENCE
        self._largest = _RUNAWAY * (1 + problem.sizes())
        self._records, self._record_calls = problem.for_each(torch.inf), problem.for_each(0.0)
        self._may_be_rounding = torch.zeros_like(effort.is_open)

    def update(self, errors: Tensor) -> None:
        """The game's present point has these errors."""
        best, calls = self._best, self._effort.calls
        best.give_up(errors.isnan() | ~(self._problem.sizes() < self._largest), _RAN_AWAY)
        is_record = errors < 0.99 * self._records
        self._records = errors.where(is_record, self._records)
        self._record_calls.masked_fill_(is_record, calls)
        self._may_be_rounding |= is_record
        idle = calls - self._record_calls
        suspects = self._may_be_rounding & self._effort.is_open & (idle > _SHORT_PATIENCE)
        if self._problem.has_jacobian and suspects.any():
            self._may_be_rounding &= ~suspects
            best.give_up_at_rounding(suspects)
        best.give_up(idle > (2 * self._record_calls).clamp_min(self._patience), self.ending)

    @property
    def ending(self) -> Ending:
        if isinstance(self._problem.game, ExtensiveGame | MatrixGame | Traffic):  # always solvable
            return Ending(
                "budget",
                "nothing improved any more: the game is too badly conditioned for this tol",
            )
        advice = ": try float64 variables" if self._problem.is_coarse else ""
        return Ending(
            "budget",
            "nothing improved any more. The problem may have no solution or not be monotone, or "
            f"tol may be lost in rounding{advice}",
        )
