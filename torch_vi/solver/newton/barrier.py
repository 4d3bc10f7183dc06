"""Primal-dual interior steps for any game with a Jacobian.

Each bound of a box or a simplex has a slack and a multiplier, whose product is led to 0. The steps
stay inside these bounds, so F may be infinite on them. Other sets enter through their projection,
as in `natural_map`.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi.constraints import Box, NonNegative, Simplex
from torch_vi.solver.newton import natural_map
from torch_vi.solver.newton.flattened import Flattened

_MOST_STEPS, _PATIENCE = 100, 10
_TO_BOUNDARY = 0.99
_MEMORY = 5
"""A step has to beat the worst of this many errors before it, so it can leave a narrow valley."""


class Iterate(NamedTuple):
    z: Tensor
    field: Tensor
    multipliers: Tensor
    """For the bounds."""
    levels: Tensor
    """The multipliers of the simplices' sums."""


class Barrier:
    """A game's bounds and sums, with the steps that keep to them."""

    def __init__(self, problem: Flattened) -> None:
        self._problem, z = problem, problem.point()
        low, high = torch.full_like(z, -torch.inf), torch.full_like(z, torch.inf)
        self._is_curved, sums, totals = torch.zeros_like(z, dtype=torch.bool), [], []
        positions = torch.arange(len(z), device=z.device)
        for prox, indices in zip(problem.proxes, problem.split(positions), strict=True):
            kind = None if prox.penalty else prox.constraint
            if type(kind) is Box:
                low[indices], high[indices] = kind._bounds_for(z)
            elif type(kind) is NonNegative or type(kind) is Simplex:
                low[indices] = 0.0
            elif prox:
                self._is_curved[indices] = True
            if type(kind) is Simplex:
                rows = indices.reshape(-1, indices.shape[-1])
                sums.append(z.new_zeros(len(rows), len(z)).scatter_(1, rows, 1.0))
                totals += [kind.total] * len(rows)
        self._is_curved |= low == high  # it has no inside
        self._low, self._high = low, high
        self._known: tuple[Iterate, Tensor] | None = None
        self._sums, self._totals = torch.cat([z.new_zeros(0, len(z)), *sums]), z.new_tensor(totals)
        # A slack is sign·(z[owner] − bound).
        bounds = torch.cat([low, high])
        is_kept = bounds.isfinite() & ~self._is_curved.repeat(2)
        self._owners, self._bounds = positions.repeat(2)[is_kept], bounds[is_kept]
        self._signs = torch.cat([torch.ones_like(z), -torch.ones_like(z)])[is_kept]

    def steps(self, z: Tensor, inside: float) -> Iterator[Iterate]:
        """Iterates until they stop making progress. The game is at each.

        They start from z, moved away from each bound by `inside` times its size.
        """
        now, errors = self._start(z, inside), deque[float](maxlen=_MEMORY)
        length, record, record_step = 0.0, math.inf, 0
        for step in range(_MOST_STEPS):
            products = self._slacks(now.z) * now.multipliers
            target = (0.05 if length > 0.9 else 0.2) * float(products.sum()) / max(1, len(products))
            direction = self._direction(now, target)
            errors.append(self._error(now, target))
            if (found := self._search(now, direction, target, max(errors))) is None:
                return
            now, length = found
            yield now
            if errors[-1] < 0.7 * record:
                record, record_step = errors[-1], step
            elif step - record_step >= _PATIENCE:
                return

    def snapped(self, now: Iterate) -> Tensor:
        """With each entry on the bound that it is tending to."""
        is_active = now.multipliers > self._slacks(now.z)
        z = now.z.index_put([self._owners[is_active]], self._bounds[is_active])
        return self._problem.project(self._on_sums(z))

    def _slacks(self, z: Tensor) -> Tensor:
        return self._signs * (z[self._owners] - self._bounds)

    def _on_sums(self, z: Tensor) -> Tensor:
        return z * (1 + (self._totals / (self._sums @ z) - 1) @ self._sums)

    def _start(self, z: Tensor, inside: float) -> Iterate:
        sizes = [part.abs().mean().expand(part.numel()) for part in self._problem.split(z)]
        size = torch.cat(sizes)
        margin = inside * size.masked_fill(size < 1e-8, 1.0)
        margin = margin.minimum(min(inside, 0.5) * (self._high - self._low))
        z = self._on_sums(self._problem.project(z).clamp(self._low + margin, self._high - margin))
        field, slacks = self._problem.field_at(z), self._slacks(z)
        pulls = field[self._owners].abs()
        multipliers = (
            (slacks.minimum((size + margin)[self._owners]) * pulls).mean() + 1e-8
        ) / slacks
        return Iterate(z, field, multipliers, torch.zeros_like(self._totals))

    def _errors(self, now: Iterate, target: float) -> tuple[Tensor, Tensor]:
        """Of the equations for z, and of those for the multipliers."""
        error = now.field.index_add(0, self._owners, -self._signs * now.multipliers)
        error -= now.levels @ self._sums
        if self._is_curved.any():
            error = error.where(~self._is_curved, now.z - self._problem.project(now.z - now.field))
        return error, self._slacks(now.z) * now.multipliers - target

    def _error(self, now: Iterate, target: float) -> float:
        return float(torch.cat(self._errors(now, target)).norm())

    def _jacobian(self, now: Iterate) -> Tensor:
        """The last one serves again for as long as F proves to be affine."""
        if self._known is not None:
            then, jacobian = self._known
            change = now.field - then.field
            if (
                change - jacobian @ (now.z - then.z)
            ).norm() < 1e3 * self._problem.eps * change.norm():
                return jacobian
        self._known = now, self._problem.jacobian()
        return self._known[1]

    def _direction(self, now: Iterate, target: float) -> Iterate:
        matrix, slacks = self._jacobian(now).clone(), self._slacks(now.z)
        if self._is_curved.any():
            slope = self._problem.projection_slope(now.z - now.field)
            matrix = matrix.where(~self._is_curved[:, None], natural_map.derivative(slope, matrix))
        # Where solutions are not unique, the small shift keeps the matrix regular.
        matrix.diagonal().add_(1e-12 * float(matrix.abs().max()))
        matrix.diagonal().index_add_(0, self._owners, now.multipliers / slacks)
        error, excess = self._errors(now, target)
        right = -error.index_add(0, self._owners, self._signs * excess / slacks)
        if count := len(self._sums):
            corner = matrix.new_zeros(count, count)
            matrix = torch.cat(
                [torch.cat([matrix, -self._sums.T], 1), torch.cat([self._sums, corner], 1)]
            )
            right = torch.cat([right, self._totals - self._sums @ now.z])
        scales = matrix.diagonal().abs().add(1).rsqrt()
        step = scales * torch.linalg.solve_ex(scales[:, None] * matrix * scales, scales * right)[0]
        dz, levels = step.split([len(now.z), count])
        multipliers = -(excess + now.multipliers * self._signs * dz[self._owners]) / slacks
        return Iterate(dz, dz, multipliers, levels)

    def _search(
        self, now: Iterate, move: Iterate, target: float, bar: float
    ) -> tuple[Iterate, float] | None:
        """Backtrack until the equations' error is below the bar."""
        if not move.z.isfinite().all():
            return None
        shrinkage = torch.cat(
            [
                -self._signs * move.z[self._owners] / self._slacks(now.z),
                -move.multipliers / now.multipliers,
                now.z.new_zeros(1),
            ]
        )
        length = 1 / max(1.0, float(shrinkage.max()) / _TO_BOUNDARY)
        for _ in range(25):
            z = now.z + length * move.z
            multipliers = now.multipliers + length * move.multipliers
            trial = Iterate(
                z, self._problem.field_at(z), multipliers, now.levels + length * move.levels
            )
            if self._error(trial, target) < (1 - 1e-4 * length) * bar:
                return trial, length
            length /= 2
        return None
