"""Many increasing, piecewise linear functions at once."""

from typing import NamedTuple

import torch
from torch import Tensor


class Kinks(NamedTuple):
    """Function i is u ↦ Σ bend·max(0, u − position), over the kinks whose owner is i."""

    owners: Tensor
    positions: Tensor
    bends: Tensor

    def plus(self, other: "Kinks") -> "Kinks":
        return Kinks(*map(torch.cat, zip(self, other, strict=True)))

    def summed(self, groups: Tensor) -> "Kinks":
        """Function i becomes a term of function groups[i]."""
        return Kinks(groups.index_select(0, self.owners), self.positions, self.bends)

    def delayed(self, delays: Tensor) -> "Kinks":
        """Function i moves to the right by delays[i]."""
        return Kinks(self.owners, self.positions + delays.index_select(0, self.owners), self.bends)

    def before(self, end: float) -> "Kinks":
        """Without the kinks that no argument up to `end` feels."""
        return self._at((self.positions < end).nonzero()[:, 0])

    def inverse(self) -> "Kinks":
        """The inverse functions, if each of these has its first kink at 0 and rises from there."""
        order = self.positions.argsort(stable=True)
        order = order[self.owners.index_select(0, order).argsort(stable=True)]
        owners, positions, bends = self._at(order)
        same_owner = _same_owner(owners)
        slopes = _running_sums(bends, same_owner)
        rises = torch.zeros_like(slopes)
        inverse_bends = slopes.reciprocal()
        if same_owner:
            rises[1:] = (slopes[:-1] * positions.diff()).where(same_owner[0], 0)
            inverse_bends[1:] -= inverse_bends[:-1].where(same_owner[0], 0)
        return Kinks(owners, _running_sums(rises, same_owner), inverse_bends)

    def add_values_(self, out: Tensor, arguments: Tensor, which: Tensor) -> None:
        """Add to out[i] the value of function i at arguments[which[i]]."""
        at = arguments.index_select(0, which.index_select(0, self.owners))
        out.scatter_add_(0, self.owners, at.sub_(self.positions).clamp_min_(0).mul_(self.bends))

    def _at(self, indices: Tensor) -> "Kinks":
        return Kinks(*(column.index_select(0, indices) for column in self))


def _same_owner(owners: Tensor) -> list[Tensor]:
    """Whether a kink has the owner of that 1, 2, 4, … places before it, for as long as any has."""
    masks, distance = [], 1
    while (mask := owners[distance:] == owners[:-distance]).any():
        masks.append(mask)
        distance *= 2
    return masks


def _running_sums(values: Tensor, same_owner: list[Tensor]) -> Tensor:
    """By doubling. One `cumsum` over all owners would round a small owner's values away."""
    sums = values.clone()
    for power, mask in enumerate(same_owner):
        sums[2**power :].add_(sums[: -(2**power)].where(mask, 0))
    return sums
