"""Matrix games: interior-point steps where they are cheap, and else primal-dual steps in epochs."""

import math

import torch
from torch import Tensor

from torch_vi.constraints import Simplex
from torch_vi.games.problem import MatrixProblem
from torch_vi.solver.effort import Effort, Search
from torch_vi.solver.first_order.search import Epoch
from torch_vi.solver.matrix import interior_point
from torch_vi.solver.matrix.central_path import width_of
from torch_vi.solver.matrix.local_game import LocalGame
from torch_vi.solver.matrix.scaling import Scaling, StepScales
from torch_vi.solver.nearness import share_for

_CHECK_EVERY = 25
_LEAST_CAUTION = 1.05  # the estimate of the norm is from below
_SETBACK = 1.3
"""By this factor the step size shrinks after an unstable epoch, and recovers after a good one."""
_LAST_RESORT = 4000
"""Calls. A game that is not badly conditioned is solved before."""
_TINY, _CHEAP, _AFFORDABLE = 3e8, 1.2e9, 3e10
"""The work of an interior-point step on the whole game, m·n·min(m, n), up to which such steps come
first, come before the first-order ones, and are the last resort."""
_QUICK_TRIAL = interior_point.Trial(first=128, most=128)
_THOROUGH_TRIAL = interior_point.Trial(first=256, most=1200)
_LAST_TRIAL = interior_point.Trial(first=600, most=1200)
_FOR_GRADIENTS = 1e-11
"""The gap that shows which strategies are in use, as a share of the payoffs that matter."""


def goal(problem: MatrixProblem, tol: float, *, differentiable: bool) -> float:
    """The gap to aim at. It is below `tol` where all payoffs are tiny, and for gradients."""
    if differentiable:
        return min(tol, _FOR_GRADIENTS * float(width_of(problem.payoffs.matrix).min()))
    return min(tol, share_for(tol) * problem.payoffs.spread)


def search(problem: MatrixProblem, effort: Effort) -> Search:
    effort.spend()
    gaps, start = problem.game.gaps(), problem.save()
    yield float(gaps.max())
    is_batch, work = problem.payoffs.matrix.ndim == 3, _work(problem)
    if not is_batch and _TINY < work < math.inf:  # in case that it needs few of its strategies
        yield from interior_point.subgames(
            problem, effort, _QUICK_TRIAL if work <= _CHEAP else _THOROUGH_TRIAL
        )
        problem.restore(start)
    if is_batch or work <= _CHEAP:
        yield from interior_point.whole(problem, effort, gaps)
    if not is_batch and not problem.game.gap() <= effort.enough:
        problem.restore(start)
        yield from _primal_dual(problem, effort)


def _work(problem: MatrixProblem) -> float:
    A = problem.payoffs.matrix
    return A.shape.numel() * min(A.shape) if A.layout is torch.strided else math.inf


def _primal_dual(problem: MatrixProblem, effort: Effort) -> Search:
    """The step sizes are fitted anew for each epoch."""
    effort.note("halpern-primal-dual")
    problem.restore([Simplex().project(strategy) for strategy in problem.save()])
    payoffs = problem.payoffs.normalized()
    scaling, in_play = Scaling(payoffs), [strategy > 0 for strategy in problem.save()]
    weight, caution, iterations = 1.0, _LEAST_CAUTION, 0
    next_resort = _LAST_RESORT
    while True:
        start = problem.save()
        if effort.calls > next_resort:
            yield from interior_point.subgames(problem, effort, _LAST_TRIAL)
            if next_resort == _LAST_RESORT and _CHEAP < _work(problem) <= _AFFORDABLE:
                yield from interior_point.whole(problem, effort, problem.game.gaps())
            next_resort *= 3
            problem.restore(start)
        steps = scaling.fit(*(mask.to(problem.game.x) for mask in in_play))
        effort.spend(scaling.products)
        local = LocalGame(problem, payoffs, steps, effort, caution=caution, weight=weight)

        epoch, first_length, is_stable = None, math.inf, True
        while is_stable:
            local.advance(_CHECK_EVERY if epoch else 1)
            end, gap, misses_a_strategy, length, coupling = local.assess()
            problem.restore(end)
            yield gap * problem.payoffs.spread
            in_play = [mask | (strategy > 0) for mask, strategy in zip(in_play, end, strict=True)]
            first_length = length if epoch is None else first_length
            is_stable = abs(coupling) <= length <= 16 * first_length
            error = math.sqrt(max(0.0, length - coupling))  # ‖z − T(z)‖, in the method's own norm
            if epoch is None:
                epoch = Epoch(iterations, error)
            elif epoch.is_over(iterations + local.iteration, error) or misses_a_strategy:
                break
        iterations += local.iteration
        del local  # before the next one takes its memory

        if is_stable:
            caution = max(_LEAST_CAUTION, caution / _SETBACK)
            weight = _rebalanced(weight, start, end, steps)
            in_play = [(a > 0) | (b > 0) for a, b in zip(start, end, strict=True)]
        else:  # strategies came into play that the step size did not allow for
            caution *= _SETBACK
            problem.restore(start)


def _rebalanced(weight: float, start: list[Tensor], end: list[Tensor], steps: StepScales) -> float:
    """The player that has further to go gets the longer steps."""
    moves = zip(start, end, (steps.rows, steps.columns), strict=True)
    x, y = (float(((b - a) / scales.sqrt()).norm()) for a, b, scales in moves)
    return min(1e4, max(1e-4, float(weight**0.75 * (x / y) ** 0.25))) if x and y else weight
