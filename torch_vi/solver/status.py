"""The one place that decides whether a point is solved, and what `solve` says of it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi.games import Game, Operator
from torch_vi.games.problem import Problem
from torch_vi.solver.flattened import Flattened
from torch_vi.solver.nearness import Nearness, nearness
from torch_vi.solver.result import Status


class Ending(NamedTuple):
    """Why the work on a problem stopped."""

    status: Status
    reason: str


_BY_CHANCE = Ending("budget", "the residual met tol only by chance, since F is random")


class Finding(NamedTuple):
    """What holds at the game's present point, for each problem."""

    gap: float | None
    residual: float | None
    """The worst problem's, for a game without a gap."""
    errors: Tensor
    """The gap, or else a bound on the residual that rounding cannot have made small."""
    is_solved: Tensor
    """Whether the error is within `tol`. A residual counts only at a point that is near."""
    is_at_rounding: Tensor
    """Whether the point is near, and only the rounding of F keeps its residual above `tol`."""


class Judge:
    """Examines the game's present point. The probes of a point are made only once."""

    def __init__(self, problem: Problem[Game]) -> None:
        self._problem = problem
        self._probed: tuple[Tensor, Nearness] | None = None

    def examine(self, tol: float) -> Finding:
        problem = self._problem
        if (gap := problem.game.gap()) is not None:
            gaps = problem.for_each(gap)
            return Finding(gap, None, gaps, gaps <= tol, torch.zeros_like(gaps, dtype=torch.bool))
        residuals = problem.residuals()
        errors, worst = residuals + problem.lost_to_size(), float(residuals.max())
        is_small = errors <= tol
        if not (is_small.any() or problem.has_jacobian):  # such as a GAN, whose probes are dear
            return Finding(None, worst, errors, is_small, is_small)
        if is_small.any() and problem.is_coarse:
            errors = _beyond_rounding(problem, errors)
        is_near, rounding = self._nearness(tol)
        is_at_rounding = is_near & (errors > tol) & (residuals <= rounding.clamp_min(tol))
        return Finding(None, worst, errors, is_near & (errors <= tol), is_at_rounding)

    def _nearness(self, tol: float) -> Nearness:
        flat = Flattened(self._problem)
        if self._probed is None or not torch.equal(flat.point(), self._probed[0]):
            self._probed = flat.point(), nearness(flat, tol)
        return self._probed[1]


def verdict(
    problem: Problem[Game], tol: float, finding: Finding, endings: dict[int, Ending]
) -> Ending:
    """For the point that is returned. A batch has the status of its first unsolved problem."""
    unsolved = (~finding.is_solved).nonzero()[:, 0].tolist()
    if not unsolved:
        return Ending(
            "converged", f"the {'residual' if finding.gap is None else 'gap'} is within tol"
        )
    first = unsolved[0]
    status, reason = endings.get(first, _BY_CHANCE)
    error = float(finding.errors[first])
    if finding.is_at_rounding[first]:
        way_out = "float64 variables, or a larger tol" if problem.is_coarse else "a larger tol"
        status = "budget"
        reason = f"the variables' type cannot show a residual below {error:.1e}: use {way_out}"
    elif error <= tol:
        reason += (
            ". The residual is within tol, but the terms of F do not cancel there. Is a variable, "
            "a loss or a constraint in very large or small units?"
        )
    elif error == torch.inf and finding.gap is None:
        reason += ". The loss or F is not finite there: keep the variables in its domain by a set"
    if problem.batch_shape:
        share = f"{len(unsolved)} of {problem.count} problems"
        reason = f"no solution for {share}. In problem {first}, {reason}"
    return Ending(status, reason)


def _beyond_rounding(problem: Problem[Game], residuals: Tensor) -> Tensor:
    """In float32, F itself may round to 0. So it is taken again in float64 if it can be.

    If it cannot, the spacing of the variables' values counts as an error too.
    """
    variables = problem.variables
    # An `Operator` is coarse only because its F takes nothing wider.
    if not isinstance(problem.game, Operator):
        with (
            suppress(RuntimeError, TypeError),
            problem.borrowed_gradients(),
            _in_float64(variables),
        ):
            if getattr(problem.game(), "dtype", None) is torch.float64:
                return residuals.maximum(problem.residuals())
    return residuals + problem.sizes() * max(torch.finfo(v.dtype).eps for v in variables) / 2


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
