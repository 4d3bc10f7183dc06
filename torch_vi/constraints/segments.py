"""Many simplices of different sizes and totals in one vector, as the routes of a network are."""

import torch
from torch import Tensor

from torch_vi.constraints.base import Constraint


class Segments(Constraint):
    """u ≥ 0, and for each segment s, Σ weight·u = totals[s] over the entries whose owner is s."""

    def __init__(self, owners: Tensor, totals: Tensor, weights: Tensor | None = None) -> None:
        self._owners, self._totals = owners, totals
        self._weights = totals.new_ones(len(owners)) if weights is None else weights

    def project(self, point: Tensor) -> Tensor:
        return self._nearest(point, self._weights)

    def project_scaled(self, point: Tensor, metric: Tensor) -> Tensor:
        return self._nearest(point, self._weights / metric)

    def holds(self, point: Tensor) -> bool:
        error = self.sums(self._weights * point) - self._totals
        return bool((point >= 0).all() and (error.abs() <= 1e-9 * self._totals).all())

    def sums(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self._totals).index_add_(0, self._owners, values)

    def least(self, values: Tensor) -> Tensor:
        return torch.full_like(self._totals, torch.inf).scatter_reduce_(
            0, self._owners, values, "amin"
        )

    def _nearest(self, point: Tensor, give: Tensor) -> Tensor:
        """u = (point − level·give)₊, by Michelot's method. It waits for the device."""
        # Measured from each segment's highest entry, a large offset cannot swallow the total.
        height = point / give
        height += self.least(-height)[self._owners]
        mass, inside = self._weights * give, torch.ones_like(point, dtype=torch.bool)
        while True:  # each pass but the last leaves out an entry
            active = mass * inside
            level = (self.sums(active * height) - self._totals) / self.sums(active)
            above = height - level[self._owners]
            remaining = inside & (above >= 0)
            if torch.equal(remaining, inside):
                return above.mul_(give).mul_(inside).abs_()
            inside = remaining
