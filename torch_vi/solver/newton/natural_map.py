"""Newton's method on R(z) = z − P(z − tF(z)), which is zero exactly at the solutions.

It needs a start near one, and then finds it to rounding in a few steps, with exact zeros.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_vi.solver.effort import size
from torch_vi.solver.newton.flattened import Flattened

_MOST_STEPS = 12


class Linearization:
    """R's Jacobian R′ at a point.

    Attributes:
        scale: t, which is chosen for each variable so that its part of tF has slopes of about 1.
    """

    def __init__(self, problem: Flattened, z: Tensor, field: Tensor, jacobian: Tensor) -> None:
        peaks = jacobian.abs().amax(1).split(problem.sizes)
        self.scale = torch.cat([p.new_full(p.shape, 1 / (size([p]) or 1.0)) for p in peaks])
        self._slope = problem.projection_slope(z - self.scale * field)
        transposed = derivative(self._slope, self.scale[:, None] * jacobian).T
        # Only in balanced units does a small pivot mean that the matrix is singular.
        self._columns, self._rows, self._transposed = balanced(transposed)
        self._least_pivot = max(1e-11, 10 * problem.eps)

    def step(self, error: Tensor) -> Tensor:
        """R′⁻¹·error. Where solutions are not unique, a small shift keeps the matrix regular."""
        matrix = self._transposed.T.clone()
        matrix.diagonal().add_(self._least_pivot)
        direction: Tensor = torch.linalg.solve_ex(matrix, self._rows * error).result
        return self._columns * direction

    def pull_back(self, gradient: Tensor) -> Tensor:
        """The gradient by F, from that by the solution. Of several, it moves the least."""
        factors, pivots, _ = torch.linalg.lu_factor_ex(self._transposed)
        if factors.diagonal().abs().min() > self._least_pivot:
            found = torch.linalg.lu_solve(factors, pivots, (self._columns * gradient)[:, None])[
                :, 0
            ]
        else:
            left, values, right = torch.linalg.svd(self._transposed)
            is_kept = values > self._least_pivot
            free = torch.linalg.qr(self._columns[:, None] * left[:, ~is_kept]).Q
            gradient = self._columns * (gradient - free @ (gradient @ free))
            found = (gradient @ left[:, is_kept] / values[is_kept]) @ right[is_kept]
        return -self.scale * self._slope((self._rows * found)[None])[0]


def derivative(slope: Callable[[Tensor], Tensor], jacobian: Tensor) -> Tensor:
    """R′ = P′·tF′ + (I − P′), from the projection's slope and the Jacobian of tF."""
    identity = torch.eye(len(jacobian), dtype=jacobian.dtype, device=jacobian.device)
    return slope(jacobian.T).add(identity - slope(identity)).T


def balanced(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Factors for the rows and the columns, and with them the matrix, whose lines then peak near 1.

    It is Ruiz's iteration, in place. A symmetric pattern of sizes gets equal factors on both sides.
    """
    rows, columns = matrix.new_ones(2, len(matrix))
    for _ in range(5):
        sizes = matrix.abs()
        down, across = (sizes.amax(dim).rsqrt().nan_to_num(1, 1) for dim in (1, 0))
        matrix.mul_(down[:, None]).mul_(across)
        rows, columns = rows * down, columns * across
    return rows, columns, matrix


def without_held(problem: Flattened, z: Tensor, field: Tensor, jacobian: Tensor) -> Tensor:
    """With zeros for the entries that a bound holds, where F may be infinitely steep."""
    probe = torch.linspace(1, 2, len(z), dtype=z.dtype, device=z.device).log()[None] + 1
    is_held = problem.projection_slope(z - field)(probe)[0] == 0
    return jacobian.masked_fill(is_held | is_held[:, None], 0.0)


def steps(problem: Flattened, z: Tensor) -> Iterator[Tensor]:
    """Ever better points, for as long as Newton's steps work. The game is at each one."""
    field = problem.field_at(z)
    for _ in range(_MOST_STEPS):
        jacobian = problem.jacobian()
        if not (field.isfinite().all() and jacobian.isfinite().all()):
            return
        linear = Linearization(problem, z, field, jacobian)
        error = z - problem.project(z - linear.scale * field)
        direction = linear.step(error)
        for length in (1.0, 0.5, 0.25):
            trial = problem.project(z - length * direction)
            trial_field = problem.field_at(trial)
            if (
                problem.residual(trial, linear.scale * trial_field)
                < (1 - length / 4) * error.norm()
            ):
                break
        else:
            return
        z, field = trial, trial_field
        yield z
