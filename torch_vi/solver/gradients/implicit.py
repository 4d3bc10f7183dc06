"""Gradients of a solution, from the equations that it satisfies and not from the iterations.

A solution moves when F does. So each one is attached to the graph of F at that point, and the
backward pass solves one linear system for the gradient with respect to F's value.
"""

import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_vi._utils import checks
from torch_vi.games import Game, MatrixGame
from torch_vi.games.problem import MatrixProblem, Problem
from torch_vi.solver.flattened import COUPLED, Flattened, Slope
from torch_vi.solver.gradients import matrix
from torch_vi.solver.gradients.attaching import Attached, cut_off, lasting
from torch_vi.solver.graphs import Graph
from torch_vi.solver.newton.jacobians import Jacobian
from torch_vi.solver.newton.natural_map import Linearization, without_held

_WHY_NOT = "Is a part of it detached, computed with NumPy, or under torch.no_grad()?"


def check(problem: Problem[Game]) -> None:
    """Refuse a game whose data no gradient can reach."""
    game = problem.game
    if isinstance(game, MatrixGame) and game.A.layout is not torch.strided:
        raise ValueError("differentiable=True needs a dense matrix: give A.to_dense()")
    # A subclass with a call of its own has another F than the one that would be differentiated.
    is_ours = type(game).__call__.__module__.startswith("torch_vi.")
    if not (is_ours and (isinstance(game, MatrixGame) or problem.has_data_graph)):
        raise ValueError(
            f"differentiable=True cannot reach the data of a {type(game).__name__}. Write its F as "
            "a vi.games.Operator, or its loss as a vi.games.Saddle"
        )


def solution(problem: Problem[Game], wanted: Tensor, known: Jacobian | None) -> list[Tensor]:
    """The game's present point, one tensor for each variable.

    Only the problems that `wanted` marks pass gradients on. A known Jacobian is used if it proves
    to be the one at this point.
    """
    if isinstance(problem, MatrixProblem):
        return matrix.solution(problem)
    flat = Flattened(problem)
    z = _attached(flat, wanted.to(flat.device), known) if torch.is_grad_enabled() else flat.point()
    found = dict(zip(flat.variables, flat.split(z), strict=True))
    return [found.get(v, v.detach().clone()).to(v) for v in problem.variables]


def _attached(flat: Flattened, wanted: Tensor, known: Jacobian | None) -> Tensor:
    """With R(z) = z − P(z − tF(z)) = 0, a change dF moves z by −R′⁻¹·P′·t·dF."""
    z, outer = flat.point(), lasting(flat.graph_of_field, flat.variables)
    inner = Graph(lasting(flat.graph_of_field, flat.variables), flat.variables)
    field = inner.output.detach()
    if not torch.allclose(outer, field, flat.eps**0.5, flat.eps**0.5, equal_nan=True):
        raise RuntimeError(
            "differentiable=True needs an F that is not random, but two calls differ"
        )
    if not outer.requires_grad:
        raise RuntimeError(f"differentiable=True needs an F that autograd can follow. {_WHY_NOT}")
    if len(z) > 1 and inner.couples_problems():  # at the start, that may not have shown
        raise ValueError(COUPLED)
    _check_slope(flat, z, inner, wanted)
    cut_off(outer, flat.variables)

    def pull_back(gradient: Tensor) -> Tensor:
        if not flat.is_small:
            return _by_products(flat, z, inner, gradient, wanted[:, None])
        jacobian = known
        if jacobian is None or not jacobian.is_that_of(inner):
            jacobian = Jacobian(flat, z, field, inner.jacobian())
        free = without_held(flat.projection_slope(z - jacobian.steps * field), jacobian.matrix)
        found = Linearization(flat, z, field, free, jacobian.steps).pull_back(gradient, wanted)
        return found.where(wanted[:, None], 0.0)

    return Attached.apply(outer, z, pull_back)  # type: ignore[no-any-return]


def _check_slope(flat: Flattened, z: Tensor, field: Graph, wanted: Tensor) -> None:
    """Compare autograd with a finite difference, along one direction that the sets allow."""
    generator = torch.Generator().manual_seed(0)
    weights, direction = torch.randn(2, z.shape[1], generator=generator, device="cpu").to(z)
    slope = flat.projection_slope(z - field.output.detach())
    sizes = z.abs().masked_fill(z.abs() < 1e-7, 1e-2)
    weights = _times(slope, weights.expand_as(z))
    step = flat.eps ** (1 / 3) * _times(slope, direction * sizes)
    ends = []
    with suppress(RuntimeError, ValueError):  # F may refuse a point
        for point in (z + step, z - step):
            flat.move_to(point)
            ends.append(weights * flat.graph_of_field().detach())
    flat.move_to(z)
    if len(ends) == 2:
        expected = field.product(weights).masked_fill(step == 0, 0.0) * step
        change = (ends[0] - ends[1]) / 2
        size = vector_norm(change, dim=1) + vector_norm(expected, dim=1)
        bar = 0.05 * size + 100 * flat.eps * vector_norm(ends[0], dim=1)
        if (wanted & ((change - expected).sum(1).abs() > bar)).any():
            warnings.warn(
                "autograd's slope of F is not its true slope, so gradients may be wrong. "
                f"{_WHY_NOT} Or has it a kink at the solution?",
                stacklevel=1,
            )


def _by_products(
    flat: Flattened, z: Tensor, field: Graph, gradient: Tensor, wanted: Tensor
) -> Tensor:
    """The same by GMRES on all problems together, which never forms a Jacobian."""
    linalg = checks.optional_module("scipy.sparse.linalg", extra="solve")
    probe = gradient.sign() + 0.5
    steps = vector_norm(probe, dim=1) / vector_norm(field.product(probe), dim=1)
    steps = steps.nan_to_num(1, 1)[:, None]
    slope = flat.projection_slope(z - steps * field.output.detach())

    def times(array: Any) -> Any:
        rows = torch.from_numpy(array).to(z).view_as(z)
        free = _times(slope, rows)
        return (rows - free + steps * field.product(free)).where(wanted, rows).cpu().numpy().ravel()

    operator = linalg.LinearOperator((z.numel(), z.numel()), times, dtype=float)
    right, tol = gradient.where(wanted, 0.0).cpu().numpy().ravel(), max(1e-9, 100 * flat.eps)
    found, failure = linalg.gmres(operator, right, rtol=tol, restart=50, maxiter=200)
    if failure:
        warnings.warn(
            "the gradient of this solution is only approximate: it is not unique, or the game is "
            "badly conditioned",
            stacklevel=1,
        )
    return torch.where(wanted, -steps * _times(slope, torch.from_numpy(found).to(z).view_as(z)), 0)


def _times(slope: Slope, row: Tensor) -> Tensor:
    return slope(row[:, None])[:, 0]
