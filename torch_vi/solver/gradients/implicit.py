"""Gradients of a solution, from the equations that it satisfies and not from the iterations.

A solution moves when F does. So each one is attached to the graph of F at that point, and the
backward pass solves one linear system for the gradient with respect to F's value.
"""

import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.games import Game, MatrixGame
from torch_vi.solver.effort import Effort
from torch_vi.solver.gradients import matrix as implicit_matrix
from torch_vi.solver.gradients.graphs import Attached, Graph, cut_off, lasting
from torch_vi.solver.newton.flattened import MOST_VARIABLES, Flattened
from torch_vi.solver.newton.natural_map import Linearization, without_held

_WHY_NOT = "Is a part of it detached, computed with NumPy, or under torch.no_grad()?"


def check(game: Game) -> None:
    """Refuse a game whose data no gradient can reach."""
    if isinstance(game, MatrixGame) and game.A.layout is not torch.strided:
        raise ValueError("differentiable=True needs a dense matrix: give A.to_dense()")
    # A subclass with a call of its own has another F than the one that would be differentiated.
    is_ours = type(game).__call__.__module__.startswith("torch_vi.")
    if not (is_ours and (isinstance(game, MatrixGame) or game._has_data_graph)):
        raise ValueError(
            f"differentiable=True cannot reach the data of a {type(game).__name__}. Write its F as "
            "a vi.games.Operator, or its loss as a vi.games.Saddle"
        )


def solution(game: Game, effort: Effort) -> list[Tensor]:
    """The game's present point, one tensor for each variable."""
    if isinstance(game, MatrixGame):
        return implicit_matrix.solution(game)
    problem = Flattened(game, effort)
    found = dict(zip(problem.variables, problem.split(_of_any_game(problem)), strict=True))
    return [found.get(v, v.detach().clone()).to(v) for v in game._variables()]


def _of_any_game(problem: Flattened) -> Tensor:
    """With R(z) = z − P(z − tF(z)) = 0, a change dF moves z by −R′⁻¹·P′·t·dF."""
    z = problem.point()
    if not torch.is_grad_enabled():
        return z
    outer, inner = (
        lasting(problem.graph_of_field, problem.variables),
        Graph(lasting(problem.graph_of_field, problem.variables), problem.variables),
    )
    field = inner.output.detach()
    if not torch.allclose(outer, field, problem.eps**0.5, problem.eps**0.5):
        raise RuntimeError(
            "differentiable=True needs an F that is not random, but two calls differ"
        )
    if not outer.requires_grad:
        raise RuntimeError(f"differentiable=True needs an F that autograd can follow. {_WHY_NOT}")
    _check_slope(problem, z, inner)
    cut_off(outer, problem.variables)

    def pull_back(gradient: Tensor) -> Tensor:
        if len(z) > MOST_VARIABLES:
            return _by_products(problem, z, inner, gradient)
        jacobian = without_held(problem, z, field, inner.jacobian())
        return Linearization(problem, z, field, jacobian).pull_back(gradient)

    return Attached.apply(outer, z, pull_back)  # type: ignore[no-any-return]


def _check_slope(problem: Flattened, z: Tensor, field: Graph) -> None:
    """Compare autograd with a finite difference, along one direction that the sets allow."""
    generator = torch.Generator().manual_seed(0)
    weights, direction = torch.randn(2, 1, len(z), generator=generator, device="cpu").to(z)
    slope = problem.projection_slope(z - field.output.detach())
    weights, sizes = slope(weights), z.abs().masked_fill(z.abs() < 1e-7, 1e-2)
    step = problem.eps ** (1 / 3) * slope(direction * sizes)[0]
    ends = []
    with suppress(RuntimeError, ValueError):  # F may refuse a point
        for point in (z + step, z - step):
            problem.move_to(point)
            ends.append(problem.graph_of_field().detach())
    problem.move_to(z)
    if len(ends) == 2:
        slopes = field.products(weights)[0].masked_fill(step == 0, 0.0)
        change = weights[0] * (ends[0] - ends[1]) / 2
        error, size = abs(change.sum() - slopes @ step), change.norm() + (slopes * step).norm()
        if error > 0.05 * size + 100 * problem.eps * (weights * ends[0]).norm():
            warnings.warn(
                "autograd's slope of F is not its true slope, so gradients may be wrong. "
                f"{_WHY_NOT} Or has it a kink at the solution?",
                stacklevel=1,
            )


def _by_products(problem: Flattened, z: Tensor, field: Graph, gradient: Tensor) -> Tensor:
    """The same by GMRES, which never forms the Jacobian."""
    linalg = checks.optional_module("scipy.sparse.linalg", extra="solve")
    probe = gradient.sign()[None] + 0.5
    scale = float(probe.norm()) / (float(field.products(probe).norm()) or 1.0)
    slope = problem.projection_slope(z - scale * field.output.detach())

    def times(array: Any) -> Any:
        row = torch.from_numpy(array).to(z).view(1, -1)
        free = slope(row)
        return (row - free + scale * field.products(free))[0].cpu().numpy()

    matrix = linalg.LinearOperator((len(z), len(z)), times, dtype=float)
    tol = max(1e-9, 100 * problem.eps)
    found, failure = linalg.gmres(matrix, gradient.cpu().numpy(), rtol=tol, restart=50, maxiter=200)
    if failure:
        warnings.warn(
            "the gradient of this solution is only approximate: it is not unique, or the game is "
            "badly conditioned",
            stacklevel=1,
        )
    return -scale * slope(torch.from_numpy(found).to(z)[None])[0]
