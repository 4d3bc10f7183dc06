"""`solve`: choose a search, follow it until no problem is open, and judge the point it leaves."""

import math
import warnings
from contextlib import ExitStack, closing, suppress
from typing import Any

from torch import Tensor

from torch_vi._utils import checks
from torch_vi._utils.tensorboard import LogDir
from torch_vi.games import ExtensiveGame, Game, MatrixGame
from torch_vi.games.problem import MatrixProblem, Problem, TrafficProblem, problem_of
from torch_vi.optim import Method, OperatorError
from torch_vi.solver.best import Best
from torch_vi.solver.effort import Effort, Exhausted, Search
from torch_vi.solver.extensive import search as extensive
from torch_vi.solver.first_order import batches
from torch_vi.solver.first_order import search as first_order
from torch_vi.solver.first_order.recipes import Recipe
from torch_vi.solver.flattened import Flattened, check_batch
from torch_vi.solver.gradients import implicit
from torch_vi.solver.matrix import search as matrix
from torch_vi.solver.newton.search import Finisher
from torch_vi.solver.reports import Reports
from torch_vi.solver.result import Result
from torch_vi.solver.stalls import Stalls
from torch_vi.solver.start import adopt, by_player
from torch_vi.solver.status import Ending, Finding, verdict
from torch_vi.solver.traffic import search as traffic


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
    certificate, computed anew at the returned point, is at most `tol`. In a batch, each problem
    stops by itself, and `Result.solved` says which have converged.

    Args:
        tol: the gap to reach, or for a game without one, the residual.
        method: a name or class from `vi.METHODS`, in place of the solver's own choice.
        max_calls, max_seconds: the budget.
        progress: show a progress bar.
        monitor: a folder or a `SummaryWriter`, for the tags of `vi.Monitor`.
        start: the result for a game with the same variables, such as this one before a change.
        differentiable: let gradients flow from the solution to whatever the game depends on.
            With `batched=True`, a problem that is not solved passes none on.
        options: for `method`, such as `lr`.

    >>> import torch_vi as vi
    >>> result = solve(vi.games.MatrixGame([[3, -1], [-2, 1]]))
    >>> result.status, [round(p, 4) for p in result.solution[0].tolist()]
    ('converged', [0.4286, 0.5714])
    """
    checks.instance("game", game, Game, "vi.games.MatrixGame(A)")
    problem, tol = problem_of(game), checks.non_negative("tol", tol)
    effort = Effort(
        tol,
        checks.count("max_calls", max_calls),
        checks.optional(checks.positive)("max_seconds", max_seconds),
        problems=problem.count,
    )
    effort.is_watched = monitor is not None
    recipe = Recipe.chosen(problem, method, options)
    if checks.flag("differentiable", differentiable):
        implicit.check(problem)
    problem.prepare()
    if start is not None:
        checks.instance("start", start, Result, "the result of an earlier vi.solve")
        adopt(problem, start)
    if isinstance(problem, MatrixProblem):
        effort.tol = matrix.goal(problem, tol, differentiable=differentiable)
    check_batch(problem)

    with ExitStack() as stack:
        stack.enter_context(problem.borrowed_gradients())
        reports = Reports(stack, game, max_calls, progress=progress, monitor=monitor)
        best = Best(problem, effort)
        finisher = Finisher.if_small(problem, effort, best, is_warm=start is not None)
        try:
            _follow(problem, effort, recipe, best, finisher if recipe.is_default else None, reports)
        except Exhausted as error:
            best.give_up(effort.is_open, Ending("budget", str(error)))
        finally:
            problem.restore(best.point)
        jacobian = finisher.polish_solutions() if differentiable and finisher else None

        # From here on, nothing moves the point.
        finding = best.judge.examine(tol)
        residual = game.residual() if finding.residual is None else finding.residual
        status, message = verdict(problem, tol, finding, best.endings)
        reports.finish(effort.calls, finding.gap, residual)
        if differentiable:
            wanted = _passes_gradients(problem, finding, message)
            values = implicit.solution(problem, wanted, jacobian)
        else:
            values = [variable.detach().clone() for variable in problem.variables]
    gaps = game.gaps() if isinstance(game, MatrixGame) else None
    solved = finding.is_solved.view(problem.batch_shape) if gaps is None else gaps <= tol
    return Result(
        status=status,
        gap=finding.gap,
        residual=residual,
        operator_calls=math.ceil(effort.calls),
        seconds=effort.seconds,
        method=" and ".join(effort.methods) or recipe.name,
        message=message,
        solution=by_player(problem, values),
        gaps=gaps,
        solved=solved.to(values[0].device),
        _routes=problem.plan() if isinstance(problem, TrafficProblem) else None,
    )


def _search(problem: Problem[Game], effort: Effort, recipe: Recipe) -> Search:
    game = problem.game
    if isinstance(problem, TrafficProblem):
        return traffic.search(problem, effort, recipe)
    if not recipe.is_default:
        return first_order.search(problem, effort, recipe)
    if type(game) is MatrixGame:
        return matrix.search(MatrixProblem(game), effort)
    if type(game) is ExtensiveGame:
        return extensive.search(game, effort)
    if problem.batch_shape:
        return batches.search(Flattened(problem, effort.spend), effort)
    return first_order.search(problem, effort, recipe)


def _follow(
    problem: Problem[Game],
    effort: Effort,
    recipe: Recipe,
    best: Best,
    finisher: Finisher | None,
    reports: Reports,
) -> None:
    """Until each problem is solved or given up."""
    stalls = Stalls(problem, effort, best, is_hurried=bool(finisher and problem.batch_shape))
    try:
        with closing(_search(problem, effort, recipe)) as search:
            for found in search:
                errors = found if isinstance(found, Tensor) else problem.for_each(found)
                best.offer(errors)
                if finisher:
                    finisher.consider(errors)
                if effort.is_open.any():
                    reports.add(effort.calls, float(best.errors.max()))
                    stalls.update(errors)
                if not effort.is_open.any():
                    return
        best.give_up(effort.is_open, stalls.ending)
    except OperatorError as error:
        with suppress(Exhausted):
            if finisher:
                finisher.attempt(effort.is_open.clone())
        best.give_up(effort.is_open, Ending("diverged", str(error)))


def _passes_gradients(problem: Problem[Game], finding: Finding, message: str) -> Tensor:
    """For each problem. A single one always does, and warns if it is not solved."""
    is_right = finding.is_solved | finding.is_at_rounding
    if not is_right.all():
        fate = "its gradients are wrong"
        if problem.batch_shape:
            fate = "the unsolved problems pass no gradients on"
            if not finding.errors.isfinite().all():  # autograd multiplies their NaN by 0
                fate = "any tensor that all problems share may get a gradient of NaN"
        warnings.warn(f"this is no solution, so {fate}: {message}", stacklevel=3)
    return is_right | (not problem.batch_shape)
