"""The loop that all searches share: keep the best point, report, and decide when to stop."""

import math
import warnings
from contextlib import ExitStack, closing
from typing import Any

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi._utils.tensorboard import LogDir
from torch_vi.games import ExtensiveGame, Game, MatrixGame, Traffic
from torch_vi.optim import Method, OperatorError
from torch_vi.solver.certificate import (
    certified_residual,
    is_coarse,
    rounding_of_residual,
    too_coarse,
    verdict,
)
from torch_vi.solver.effort import Effort, Exhausted, Search, size
from torch_vi.solver.extensive import search as extensive
from torch_vi.solver.first_order import search as general
from torch_vi.solver.first_order.recipes import Recipe
from torch_vi.solver.gradients import implicit
from torch_vi.solver.matrix import search as matrix
from torch_vi.solver.newton import search as newton
from torch_vi.solver.newton.flattened import Flattened
from torch_vi.solver.reports import Reports
from torch_vi.solver.result import Result, Status
from torch_vi.solver.start import adopt
from torch_vi.solver.traffic import search as traffic

_RUNAWAY = 1e14
"""Iterates that grew by this factor have no digits left for a solution of the start's size."""
_PATIENCE = 20_000
"""A run is given up after this many calls without progress, if they are most of its calls."""
_PATIENCE_IN_FLOAT32 = 4_000
_PATIENCE_AT_ROUNDING = 300
"""After this many, it is asked whether the variables' rounding is all that is left of the error."""
_FOR_GRADIENTS = 1e-11
"""The gap of a matrix game that is to be differentiated, as a share of its entries' spread."""


def solve(
    game: Game,
    tol: float = 1e-6,
    *,
    method: str | type[Method] | None = None,
    max_calls: int = 200_000,
    max_seconds: float | None = None,
    progress: bool = False,
    monitor: LogDir | None = None,
    start: Result | None = None,
    differentiable: bool = False,
    **options: Any,
) -> Result:
    """Solve a game from its present point, and leave it at the best point found.

    The method, its step sizes and its restarts are chosen here. A game that owns its variables
    goes over to float64, and so from MPS to the CPU. "converged" is reported only when the
    certificate, computed anew at the returned point, is at most `tol`.

    Args:
        tol: the gap to reach, or for a game without one, the residual.
        method: a name or class from `vi.METHODS`, in place of the solver's own choice.
        max_calls, max_seconds: the budget.
        progress: show a progress bar.
        monitor: a folder or a `SummaryWriter`, for the tags of `vi.Monitor`.
        start: the result for a game with the same variables, such as this one before a change.
        differentiable: let gradients flow from the solution to whatever the game depends on.
        options: for `method`, such as `lr`.

    >>> import torch_vi as vi
    >>> result = solve(vi.games.MatrixGame([[3, -1], [-2, 1]]))
    >>> result.status, [round(p, 4) for p in result.solution[0].tolist()]
    ('converged', [0.4286, 0.5714])
    """
    checks.instance("game", game, Game, "vi.games.MatrixGame(A)")
    tol = checks.non_negative("tol", tol)
    effort = Effort(
        tol,
        checks.count("max_calls", max_calls),
        checks.optional(checks.positive)("max_seconds", max_seconds),
    )
    effort.is_watched = monitor is not None
    recipe = Recipe.chosen(game, method, options)
    if checks.flag("differentiable", differentiable):
        implicit.check(game)
    game._read_sources()
    game._widen()
    if start is not None:
        checks.instance("start", start, Result, "the result of an earlier vi.solve")
        adopt(game, start)
    if differentiable and isinstance(game, MatrixGame):  # its supports have to be the right ones
        effort.tol = min(tol, _FOR_GRADIENTS * game._payoffs.spread)
    search = _search(game, effort, recipe, is_warm=start is not None)
    with ExitStack() as stack:
        stack.enter_context(game._borrowed_gradients())
        reports = Reports(stack, game, max_calls, progress=progress, monitor=monitor)
        best = _Best(game, effort.tol)
        try:
            with closing(search):
                status, message = _follow(search, best, effort, reports)
        except Exhausted as error:
            status, message = "budget", str(error)
        except OperatorError as error:
            status, message = "diverged", str(error)
        finally:
            game._restore(best.point)
        if differentiable and status == "converged" and (small := Flattened.if_small(game, effort)):
            newton.polish(small, effort)
        gap, residual = game.gap(), game.residual()
        reports.finish(effort.calls, gap, residual)
        status, message = verdict(game, tol, gap, residual, (status, message))
        if differentiable and status != "converged":
            warnings.warn(
                f"this is no solution, so its gradients are wrong: {message}", stacklevel=2
            )
        solution = _by_player(game, implicit.solution(game, effort) if differentiable else None)
    return Result(
        status=status,
        gap=gap,
        residual=residual,
        operator_calls=math.ceil(effort.calls),
        seconds=effort.seconds,
        method=" and ".join(effort.methods) or recipe.name,
        message=message,
        solution=solution,
        gaps=game.gaps() if isinstance(game, MatrixGame) else None,
        _routes=game._routes_to_share() if isinstance(game, Traffic) else None,
    )


def _search(game: Game, effort: Effort, recipe: Recipe, *, is_warm: bool) -> Search:
    if isinstance(game, Traffic):
        return traffic.search(game, effort, recipe)
    if type(game) is MatrixGame and recipe.is_default:
        return matrix.search(game, effort)
    if type(game) is ExtensiveGame and recipe.is_default:
        return extensive.search(game, effort)
    search = general.search(game, effort, recipe)
    problem = Flattened.if_small(game, effort) if recipe.is_default else None
    return newton.finishing(search, problem, effort, is_warm=is_warm) if problem else search


class _Best:
    def __init__(self, game: Game, tol: float) -> None:
        self.point, self.error = game._save(), math.inf
        self.game, self.tol = game, tol

    def offer(self, error: float) -> bool:
        """Keep the game's point if it is the best so far, and say whether it is certified."""
        if error <= self.tol:
            gap = self.game.gap()
            error = certified_residual(self.game, error) if gap is None else gap
        # In a batch, games other than the worst may have gained.
        if math.isfinite(error) and error <= self.error:
            self.point, self.error = self.game._save(), error
        return error <= self.tol


def _follow(search: Search, best: _Best, effort: Effort, reports: Reports) -> tuple[Status, str]:
    first_size, record, record_calls = 1 + size(best.game._variables()), math.inf, 0.0
    patience = _PATIENCE_IN_FLOAT32 if is_coarse(best.game) else _PATIENCE
    suspects_rounding = False
    for error in search:
        if best.offer(error):
            return "converged", ""
        reports.add(effort.calls, best.error)
        if math.isnan(error) or not size(best.game._variables()) < _RUNAWAY * first_size:
            return "diverged", (
                "the iterates ran away or became NaN. The problem may have no solution, or not be "
                "monotone"
            )
        if error < 0.99 * record:
            record, record_calls = error, effort.calls
            suspects_rounding = is_coarse(best.game) and best.game._has_jacobian
        elif effort.calls - record_calls > max(patience, 2 * record_calls):
            break
        elif suspects_rounding and effort.calls - record_calls > _PATIENCE_AT_ROUNDING:
            suspects_rounding = False
            if best.error <= rounding_of_residual(best.game, best.point, effort):
                return "budget", too_coarse(best.game, best.error)
    if isinstance(best.game, ExtensiveGame | MatrixGame | Traffic):  # which always have a solution
        return "budget", "nothing improved any more: the game is too badly conditioned for this tol"
    return "budget", (
        "nothing improved any more. The problem may have no solution or not be monotone, or tol "
        f"may be lost in rounding{': try float64 variables' if is_coarse(best.game) else ''}"
    )


def _by_player(game: Game, values: list[Tensor] | None) -> list[Tensor]:
    """Join each player's variables, or the values that stand for them."""
    rest = iter(values or [variable.detach().clone() for variable in game._variables()])
    players = [[next(rest) for _ in group["params"]] for group in game._groups]
    return [own[0] if len(own) == 1 else torch.cat([*map(torch.flatten, own)]) for own in players]
