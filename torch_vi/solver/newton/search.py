"""The Newton finish: when to interrupt the first-order steps, and which of its points to trust."""

import math
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import chain

import torch
from torch import Tensor

from torch_vi.games import Nash, Saddle
from torch_vi.optim import OperatorError
from torch_vi.solver.effort import Effort, Exhausted, Search, quick_error, size
from torch_vi.solver.newton import natural_map
from torch_vi.solver.newton.barrier import Barrier
from torch_vi.solver.newton.flattened import Flattened

_NO_DERIVATIVE = (RuntimeError, TypeError, ValueError, ArithmeticError)
"""What F or a projection raises if autograd cannot follow it, or if it refuses a point."""


def finishing(first_order: Search, problem: Flattened, effort: Effort, *, is_warm: bool) -> Search:
    """The first-order search, with Newton's steps where it is slow or fails."""
    start = best = problem.point()
    first = least = math.inf
    due = 60 + min(3500, len(start) ** 3 / 3e6)  # calls that take about as long as Newton's steps

    def attempt() -> Search:
        return _tried(_from_afar(problem, effort, best, start), problem, effort, least)

    with closing(first_order):
        try:
            for error in first_order:
                if math.isnan(error):
                    yield from attempt()
                yield error
                first = error if first == math.inf else first
                if error < least:
                    best, least = problem.point(), error
                if is_warm:
                    yield from _tried(natural_map.steps(problem, start), problem, effort, least)
                    is_warm = False
                # Newton's method would also find a point that every other method flees from.
                runs_away = error > 3 * first and size(problem.variables) > 3 * size([start])
                if effort.calls < due or runs_away:
                    continue
                is_end_in_sight = least * (least / first) ** 1.5 <= effort.aim
                if not is_end_in_sight:
                    yield from attempt()
                due = (1.5 if is_end_in_sight else 4) * effort.calls
        except OperatorError:
            yield from attempt()
            raise


def polish(problem: Flattened, effort: Effort) -> None:
    """Go from a solution to the same one, as exactly as rounding allows."""
    z = problem.point()
    with suppress(Exhausted, *_NO_DERIVATIVE):
        for nearer in natural_map.steps(problem, z):
            z = nearer
    problem.move_to(z)


def _tried(points: Iterator[Tensor], problem: Flattened, effort: Effort, least: float) -> Search:
    """Offers each point that meets `tol`, and else the best if it beats `least`. It goes back."""
    held, best = problem.point(), None
    with suppress(*_NO_DERIVATIVE):
        for z in points:
            problem.move_to(z)
            effort.spend()
            if (error := quick_error(problem.game)) <= effort.tol:
                yield from _offer(problem, effort, z, error)
            elif error < least / 2:
                best, least = z, error
        if best is not None:
            yield from _offer(problem, effort, best, least)
    problem.move_to(held)


def _offer(problem: Flattened, effort: Effort, z: Tensor, error: float) -> Search:
    problem.move_to(z)
    if _is_equilibrium(problem, z):
        effort.note("newton")
        yield error


def _from_afar(problem: Flattened, effort: Effort, best: Tensor, start: Tensor) -> Iterator[Tensor]:
    """Interior steps fail from some starts, so it tries several.

    The user's start comes first. The best point may be on its way into a corner where F is
    singular, and where the residual is small without a solution.
    """
    barrier, near = Barrier(problem), max(1e3 * effort.tol, problem.eps**0.5)

    def inside(z: Tensor, margin: float) -> Iterator[Tensor]:
        for now in barrier.steps(z, margin):
            if problem.residual(now.z, now.field) <= near:
                yield barrier.snapped(now)
                yield now.z
                problem.move_to(now.z)

    yield from chain(inside(start, 1.0), inside(start, 1e3))
    yield from chain(natural_map.steps(problem, best), inside(best, 1.0), inside(start, 0.1))


def _is_equilibrium(problem: Flattened, z: Tensor) -> bool:
    """Whether no player sits on a peak of its loss, where F is as small as in a trough."""
    if not isinstance(problem.game, Saddle | Nash):
        return True
    field = problem.field_at(z)
    jacobian = natural_map.without_held(problem, z, field, problem.jacobian())
    scale = float(jacobian.abs().max()) or 1.0
    slope = problem.projection_slope(z - field / scale)
    identity = torch.eye(len(z), dtype=z.dtype, device=z.device)
    # Along the directions in which a set holds a player, the matrix is the identity.
    matrix = slope(slope(jacobian / scale).T).T + (identity - slope(slope(identity)))
    matrix = natural_map.balanced(matrix)[2] + problem.eps**0.5 * identity
    players = [
        id(g) if isinstance(problem.game, Nash) else bool(g.get("maximize")) for g in problem.groups
    ]
    owners = torch.tensor([players.index(p) for p in players], device=z.device)
    owners = owners.repeat_interleave(torch.tensor(problem.sizes, device=z.device))
    if isinstance(problem.game, Saddle) and (low := owners == 0).any() and not low.all():
        # The minimizer allows for the reply, so a Lagrangian need only be convex along its set.
        reply = torch.linalg.solve_ex(matrix[~low][:, ~low], matrix[~low][:, low])[0]
        blocks = [matrix[~low][:, ~low], matrix[low][:, low] - matrix[low][:, ~low] @ reply]
    else:
        blocks = [matrix[owners == i][:, owners == i] for i in owners.unique()]
    return not any(torch.linalg.cholesky_ex((b + b.T) / 2).info for b in blocks)
