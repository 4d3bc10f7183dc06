"""Newton's method on R(z) = z − P(z − tF(z)), which is zero exactly at the solutions.

It needs a start near one, and then finds it to rounding in a few steps, with exact zeros.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_vi.solver.flattened import Flattened, Slope
from torch_vi.solver.newton.jacobians import Jacobians, times

_MOST_STEPS = 12


class Linearization:
    """R's Jacobian R′ for each problem, from F's and from the steps t."""

    def __init__(
        self, flat: Flattened, z: Tensor, field: Tensor, jacobian: Tensor, steps: Tensor
    ) -> None:
        self._steps, self._slope = steps, flat.projection_slope(z - steps * field)
        # Only in balanced units does a small pivot mean that the matrix is singular.
        matrix = derivative(self._slope, steps[:, :, None] * jacobian)
        self._rows, self._columns, self._matrix = balanced(matrix, steps.sqrt())
        self._least_pivot = max(1e-11, 10 * flat.eps)

    def step(self, error: Tensor) -> Tensor:
        """R′⁻¹·error. Where solutions are not unique, a small shift keeps the matrix regular."""
        matrix = self._matrix.clone()
        matrix.diagonal(dim1=1, dim2=2).add_(self._least_pivot)
        factors = torch.linalg.lu_factor_ex(matrix)[:2]
        direction: Tensor = torch.linalg.lu_solve(*factors, (self._rows * error)[:, :, None])
        # This takes back what the shift has done to a regular matrix, and so saves a whole step.
        direction += self._least_pivot * torch.linalg.lu_solve(*factors, direction)
        return self._columns * direction[:, :, 0]

    def pull_back(self, gradient: Tensor, wanted: Tensor) -> Tensor:
        """The gradient by F, from that by the solution. Of several, it moves the least."""
        factors, pivots, _ = torch.linalg.lu_factor_ex(self._matrix.mT)
        found = torch.linalg.lu_solve(factors, pivots, (self._columns * gradient)[:, :, None])
        is_singular = wanted & (factors.diagonal(dim1=1, dim2=2).abs() <= self._least_pivot).any(1)
        if is_singular.any():
            found[is_singular, :, 0] = self._least_move(gradient[is_singular], is_singular)
        return -self._steps * self._slope(self._rows[:, None] * found.mT)[:, 0]

    def _least_move(self, gradient: Tensor, chosen: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(self._matrix[chosen].mT.nan_to_num(0, 0, 0))
        columns, is_kept = self._columns[chosen], values > self._least_pivot
        # The directions in which the solution is free come first, so that QR keeps their span.
        free = torch.linalg.qr(columns[:, :, None] * left.flip(2)).Q * ~is_kept.flip(1)[:, None]
        gradient = columns * (gradient - times(free, times(free.mT, gradient)))
        return times(right.mT, (times(left.mT, gradient) / values).where(is_kept, 0.0))


def derivative(slope: Slope, jacobian: Tensor) -> Tensor:
    """R′ = P′·(tF′ − I) + I, from the projection's slope and the Jacobian of tF."""
    identity = identity_like(jacobian)
    return slope(jacobian.mT).mT + (identity - slope(identity))


def identity_like(matrices: Tensor) -> Tensor:
    return matrices.new_ones(matrices.shape[-1]).diag().expand_as(matrices)


def balanced(matrix: Tensor, units: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Factors for the rows and the columns, and with them the matrix, whose lines then peak near 1.

    It is Ruiz's iteration, in place, from a guess of each entry's unit.
    """
    rows, columns = 1 / units, units
    matrix.mul_(rows[:, :, None]).mul_(columns[:, None])
    for _ in range(5):
        sizes = matrix.abs()
        down, across = (sizes.amax(dim).rsqrt().nan_to_num(1, 1) for dim in (2, 1))
        if max(down.max(), across.max()) < 4 and min(down.min(), across.min()) > 1 / 4:
            break
        matrix.mul_(down[:, :, None]).mul_(across[:, None])
        rows, columns = rows * down, columns * across
    return rows, columns, matrix


def without_held(slope: Slope, jacobian: Tensor) -> Tensor:
    """With zeros for the entries that a bound holds, where F may be infinitely steep."""
    probe = torch.linspace(1, 2, jacobian.shape[1], dtype=jacobian.dtype, device=jacobian.device)
    is_held = slope((probe.log() + 1).expand(len(jacobian), 1, -1)) == 0
    return jacobian.masked_fill(is_held | is_held.mT, 0.0)


def descend(flat: Flattened, jacobians: Jacobians, z: Tensor, chosen: Tensor) -> Tensor:
    """Move each of the chosen problems for as long as Newton's steps work for it."""
    field = flat.field_at(z)
    goes_on = chosen & field.isfinite().all(1)
    for _ in range(_MOST_STEPS):
        if not goes_on.any():
            break
        jacobian, _ = jacobians.at(z, field, goes_on)
        steps, weights = jacobian.steps, jacobian.steps.rsqrt()
        error = flat.natural_map(z, field, steps)
        size = vector_norm(weights * error, dim=1)
        goes_on &= size > 4 * flat.eps * vector_norm(weights * z, dim=1)
        if not goes_on.any():
            break
        direction = Linearization(flat, z, field, jacobian.matrix, steps).step(error)
        goes_on &= direction.isfinite().all(1)
        is_waiting = goes_on.clone()
        for length in (1.0, 0.5, 0.25):
            trial = flat.project(z - length * direction).where(is_waiting[:, None], z)
            trial_field = flat.field_at(trial)
            trial_size = vector_norm(weights * flat.natural_map(trial, trial_field, steps), dim=1)
            is_better = (is_waiting & (trial_size < (1 - length / 4) * size))[:, None]
            z, field = trial.where(is_better, z), trial_field.where(is_better, field)
            if not (is_waiting := is_waiting & ~is_better[:, 0]).any():
                break
        goes_on &= ~is_waiting
    return z
