"""An interior point, and Newton's equations for a move from it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi.solver.flattened import Flattened
from torch_vi.solver.newton import natural_map
from torch_vi.solver.newton.bounds import Bounds
from torch_vi.solver.newton.jacobians import Jacobian


class Move(NamedTuple):
    """It is NaN for a problem that stays where it is."""

    z: Tensor
    multipliers: Tensor
    levels: Tensor
    slacks: Tensor


class Iterate(NamedTuple):
    z: Tensor
    multipliers: Tensor
    """For the bounds."""
    levels: Tensor
    """The multipliers of the simplices' sums."""
    field: Tensor
    slacks: Tensor
    errors: Tensor
    """Of the equations for z: what is left of F beside the multipliers."""

    @property
    def products(self) -> Tensor:
        return self.slacks * self.multipliers

    def reach(self, move: Move, share: float) -> Tensor:
        """The length, 1 at most, that uses up no more than this share of a slack or multiplier."""
        rates = (move.slacks / self.slacks).fmin(move.multipliers / self.multipliers).flatten(1)
        steepest = torch.nn.functional.pad(rates, (0, 1), value=-share).amin(1)
        return (-share / steepest).where(move.z.isfinite().all(1), 0.0)

    def advanced(self, move: Move, length: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The new z, multipliers and levels."""
        return (
            self.z.addcmul(length[:, None], move.z.nan_to_num(0)),
            self.multipliers.addcmul(length[:, None, None], move.multipliers.nan_to_num(0)),
            self.levels.addcmul(length[:, None], move.levels.nan_to_num(0)),
        )


class Equations:
    """Newton's equations at an iterate, factored for the chosen problems.

    The bounds' multipliers are eliminated, which leaves a row for each entry and each simplex.
    """

    def __init__(
        self, flat: Flattened, bounds: Bounds, now: Iterate, jacobian: Jacobian, chosen: Tensor
    ) -> None:
        self._bounds, self._now, self._rows = bounds, now, chosen.nonzero()[:, 0]
        matrix, stiffness = jacobian.matrix, 1 / jacobian.steps
        if bounds.has_curves:
            curved = natural_map.derivative(flat.projection_slope(now.z - now.field), matrix)
            matrix = curved.where(bounds.is_curved[:, :, None], matrix)
            stiffness = stiffness.masked_fill(bounds.is_curved, 1.0)
        barrier = (now.multipliers / now.slacks).sum(1)
        matrix, barrier, stiffness = (t[self._rows] for t in (matrix, barrier, stiffness))
        # Where solutions are not unique, the small shift keeps the matrix regular.
        matrix.diagonal(dim1=1, dim2=2).add_(barrier + 1e-12 * stiffness)
        scales, (count, size) = (barrier + stiffness).rsqrt(), bounds.sums.shape
        if count:
            matrix = torch.nn.functional.pad(matrix, (0, count, 0, count))
            matrix[:, :size, size:], matrix[:, size:, :size] = -bounds.sums.T, bounds.sums
            scales = torch.cat([scales, 1 / (scales @ bounds.sums.T)], 1)
        matrix.mul_(scales[:, :, None]).mul_(scales[:, None])
        self._scales, self._factors = scales, torch.linalg.lu_factor_ex(matrix)[:2]
        self._lacking = bounds.totals - now.z @ bounds.sums.T

    def solve(self, excess: Tensor) -> Move:
        """The move that removes the errors, and this excess of each bound's product."""
        now, signs = self._now, self._bounds.signs
        right = torch.cat([-now.errors - (signs * excess / now.slacks).sum(1), self._lacking], 1)
        found = torch.linalg.lu_solve(*self._factors, (self._scales * right[self._rows])[..., None])
        step = right.fill_(torch.nan).index_copy_(0, self._rows, self._scales * found[..., 0])
        z, levels = step.tensor_split([now.z.shape[1]], 1)
        slacks = signs * z[:, None]
        return Move(z, -excess.addcmul(now.multipliers, slacks) / now.slacks, levels, slacks)
