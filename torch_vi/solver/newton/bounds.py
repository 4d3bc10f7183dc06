"""The bounds and sums of a game's boxes and simplices, as interior steps need them."""

import torch
from torch import Tensor

from torch_vi.constraints import Box, NonNegative, Simplex
from torch_vi.constraints.prox import Prox
from torch_vi.solver.flattened import Flattened

_FLAT = (Box, NonNegative, Simplex)
"""Not their subclasses, which may differ."""


class Bounds:
    """What belongs to a bound has the shape (problems, sides, entries).

    Attributes:
        signs: 1 for a lower bound, −1 for an upper one, and 0 where an entry has none on that side.
        is_curved: the entries whose set is kept by its projection instead.
        sums: a row of zeros and ones for each simplex, whose entries add up to its `totals`.
    """

    def __init__(self, flat: Flattened) -> None:
        self._flat, z = flat, flat.point()
        ends = [*map(_ends, flat.proxes, flat.split(z))]
        self._low, self._high = (flat.join([*side]) for side in zip(*ends, strict=True))
        is_curved = [
            bool(p.penalty or (p and type(p.constraint) not in _FLAT)) for p in flat.proxes
        ]
        self.is_curved = flat.by_variable(is_curved) | (self._low == self._high)  # it has no inside
        self.has_curves = bool(self.is_curved.any())

        places = torch.stack([self._low, self._high], 1)
        signs = z.new_tensor([[1.0], [-1.0]]) * (places.isfinite() & ~self.is_curved[:, None])
        is_used = (signs != 0).any(2).any(0)
        self.signs, self._places = signs[:, is_used], places[:, is_used].nan_to_num(0, 0, 0)
        self.exists = self.signs.abs()
        self.counts = self.exists.sum((1, 2)).clamp_min(1)

        sums, totals = [z.new_zeros(0, z.shape[1])], []
        positions = torch.arange(z.shape[1], device=z.device).split(flat.sizes)
        for prox, variable, own in zip(flat.proxes, flat.variables, positions, strict=True):
            if type(prox.constraint) is Simplex:
                rows = own.view(-1, variable.shape[-1])
                sums.append(z.new_zeros(len(rows), z.shape[1]).scatter_(1, rows, 1.0))
                totals += [prox.constraint.total] * len(rows)
        self.sums, self.totals = torch.cat(sums), z.new_tensor(totals)

    def slacks(self, z: Tensor) -> Tensor:
        """The distance to each bound, and 1 where there is none."""
        return torch.addcmul(1 - self.exists, self.signs, z[:, None] - self._places)

    def inside(self, z: Tensor, margins: Tensor, most: float) -> Tensor:
        """Away from each bound by its margin, but by no more than `most` of the box's width."""
        margins = margins.minimum(most * (self._high - self._low))
        return self._on_sums(self._flat.project(z).clamp(self._low + margins, self._high - margins))

    def snapped(self, z: Tensor, is_active: Tensor) -> Tensor:
        """With each entry on its active bound."""
        for places, chosen in zip(self._places.unbind(1), is_active.unbind(1), strict=True):
            z = places.where(chosen, z)
        return self._flat.project(self._on_sums(z))

    def _on_sums(self, z: Tensor) -> Tensor:
        return z * (1 + (self.totals / (z @ self.sums.T) - 1) @ self.sums)


def _ends(prox: Prox, part: Tensor) -> list[Tensor]:
    low: float | Tensor = 0.0 if type(prox.constraint) in (NonNegative, Simplex) else -torch.inf
    high: float | Tensor = torch.inf
    if type(prox.constraint) is Box:
        low, high = prox.constraint.low, prox.constraint.high
    return [
        torch.as_tensor(end, dtype=part.dtype, device=part.device).expand_as(part)
        for end in (low, high)
    ]
