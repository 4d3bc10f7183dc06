"""The number on which "converged" rests. Rounding must not be able to make it small."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from torch import Tensor

from torch_vi.games import Game, Operator
from torch_vi.solver.effort import Effort, residual_bound, size
from torch_vi.solver.first_order.probes import nearby_slope
from torch_vi.solver.result import Status


def is_coarse(game: Game) -> bool:
    return any(variable.dtype is not torch.float64 for variable in game._variables())


def verdict(
    game: Game, tol: float, gap: float | None, residual: float, so_far: tuple[Status, str]
) -> tuple[Status, str]:
    """The status and its reason, from the final point and from why the search ended."""
    if gap is not None and gap <= tol:
        return "converged", "the gap is within tol"
    if gap is None and residual <= tol:
        if (bound := certified_residual(game, residual)) <= tol:
            return "converged", "the residual is within tol"
        if so_far[0] != "diverged":
            return "budget", too_coarse(game, bound)
    if so_far[0] == "converged":
        return "budget", "the residual met tol only by chance, since F is random"
    return so_far


def too_coarse(game: Game, residual: float) -> str:
    way_out = "float64 variables, or a larger tol" if is_coarse(game) else "a larger tol"
    return f"the variables' type cannot show a residual below {residual:.1e}: use {way_out}"


def rounding_of_residual(game: Game, point: list[Tensor], effort: Effort) -> float:
    """About how much F changes if each entry of the point moves to the next number of its type."""
    spacing = math.hypot(*(float(part.norm()) * torch.finfo(part.dtype).eps for part in point))
    present = game._save()
    game._restore(point)
    slope = nearby_slope(game, effort)
    game._restore(present)
    return spacing * slope


def certified_residual(game: Game, residual: float) -> float:
    """In float32, F itself may round to 0. So it is taken again in float64 if it can be.

    If it cannot, the spacing of the variables' values counts as an error too.
    """
    if not is_coarse(game):
        return residual_bound(game, residual)
    variables = game._variables()
    # An `Operator` is coarse only because its F takes nothing wider.
    if not isinstance(game, Operator):
        with suppress(RuntimeError, TypeError), game._borrowed_gradients(), _in_float64(variables):
            if getattr(game(), "dtype", None) is torch.float64:
                return residual_bound(game, max(residual, game.residual()))
    return residual + size(variables) * max(torch.finfo(v.dtype).eps for v in variables) / 2


@contextmanager
def _in_float64(variables: list[Tensor]) -> Iterator[None]:
    held = [variable.data for variable in variables]
    try:
        for variable in variables:
            variable.data = variable.data.double()
        yield
    finally:
        for variable, data in zip(variables, held, strict=True):
            variable.grad, variable.data = None, data
