"""Geometries: the mirror map in which a step is taken, and the norms that go with it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_vi.tensors import Number, Part, at_least_single, foreach, precision, widest
from torch_vi.tensors.packing import by_rows, cast
from torch_vi.tensors.sharded import Shard


class Geometry:
    """Euclidean geometry, where the mirror map is the identity. Other geometries derive from it."""

    def lift(self, points: Part) -> Part:
        """The points' images in the mirror space. Here they are the very same tensors."""
        return points

    def shift_(self, images: list[Tensor], directions: list[Tensor], factor: Number) -> None:
        """Add factor·direction to each image."""
        foreach.add_scaled_(images, directions, factor)

    def lower_(self, points: Part, images: Part) -> None:
        """Write into `points` the points that have these images."""

    def norms(self, points: list[Tensor], origins: list[Tensor] | None = None) -> list[Tensor]:
        """Numbers whose root sum of squares is the length of the points, less the origins.

        In that norm, the mirror map is strongly convex with modulus 1.
        """
        return precision.norms(points, origins)

    def dual_norms(self, field: list[Tensor], origins: list[Tensor] | None = None) -> list[Tensor]:
        return precision.norms(field, origins)

    def divergences(self, centres: list[Tensor], points: list[Tensor]) -> list[Tensor]:
        """Numbers whose sum is the Bregman distance V(centres, points)."""
        return [torch.stack(precision.norms(points, centres)).square().sum() / 2]


@dataclass(frozen=True)
class Entropy(Geometry):
    """Negative entropy on simplices along the last dimension: steps become multiplicative.

    It is the entropy of u + shift·total/n, for a row u of n entries.
    """

    total: float
    shift: float

    def lift(self, points: Part) -> Part:
        if not (tensors := [*points.values()]):
            return {}
        torch._foreach_log_(images := self._positive(tensors, at_least_single))
        return dict(zip(points, images, strict=True))

    def shift_(self, images: list[Tensor], directions: list[Tensor], factor: Number) -> None:
        # A constant changes nothing, but a large one would round the logarithms away.
        # Measure from the entries that gain most, since those are the ones that survive.
        gains = foreach.times(cast(directions, [image.dtype for image in images]), _sign(factor))
        losses = by_rows(lambda rows: rows - rows.amax(-1, keepdim=True), (gains, -math.inf))
        foreach.add_scaled_(images, losses, abs(factor))

    def lower_(self, points: Part, images: Part) -> None:
        if tensors := [points[position] for position in images]:
            foreach.copy_(tensors, by_rows(self._point, ([*images.values()], -math.inf)))
            torch._foreach_clamp_min_(tensors, [*map(_floor, tensors)])

    def norms(self, points: list[Tensor], origins: list[Tensor] | None = None) -> list[Tensor]:
        return _row_norms(points, origins, 1, self._mass**-0.5)

    def dual_norms(self, field: list[Tensor], origins: list[Tensor] | None = None) -> list[Tensor]:
        return _row_norms(field, origins, math.inf, self._mass**0.5)

    def divergences(self, centres: list[Tensor], points: list[Tensor]) -> list[Tensor]:
        old, new = self._positive(centres, widest), self._positive(points, widest)
        terms = torch._foreach_sub(torch._foreach_log(new), torch._foreach_log(old))
        torch._foreach_mul_(terms, new)
        # These sum to 0. They make each term non-negative, so that rounding cannot cancel the sum.
        torch._foreach_add_(terms, torch._foreach_sub(old, new))
        return [*torch._foreach_norm(terms, 1)]

    @property
    def _mass(self) -> float:
        return self.total * (1 + self.shift)

    def _positive(
        self, points: list[Tensor], dtype: Callable[[Tensor], torch.dtype]
    ) -> list[Tensor]:
        """With the floor, an entry that is zero has a finite logarithm, and so can grow again."""
        floored = torch._foreach_clamp_min(points, [*map(_floor, points)])
        result = cast([*floored], [*map(dtype, points)])
        if self.shift:
            torch._foreach_add_(result, [self.shift * self.total / p.shape[-1] for p in points])
        return result

    def _point(self, image: Tensor) -> Tensor:
        """u = (c·exp(image) − offset)₊, with the c for which each row sums to `total`."""
        shares = image.softmax(-1)
        if not self.shift:
            return shares * self.total
        sizes = (image != -math.inf).sum(-1, keepdim=True).to(shares)  # without any padding
        offset = self.shift * self.total / sizes
        masses = self.total + offset * torch.ones_like(shares).cumsum(-1)
        scale = (masses / shares.sort(-1, descending=True).values.cumsum(-1)).amin(-1, keepdim=True)
        return (shares * scale - offset).clamp_min_(0)


@dataclass(frozen=True)
class ShardedEntropy(Entropy):
    """For a group in which some rows are split among processes. No shard may shift by itself."""

    split: Mapping[int, Shard]

    def shift_(self, images: list[Tensor], directions: list[Tensor], factor: Number) -> None:
        Geometry.shift_(self, images, directions, factor)

    def lower_(self, points: Part, images: Part) -> None:
        super().lower_(points, {i: image for i, image in images.items() if i not in self.split})
        for i in sorted(self.split.keys() & images.keys()):
            whole = self.split[i].gather(images[i])
            result = {i: torch.empty_like(whole, dtype=points[i].dtype)}
            super().lower_(result, {i: whole})
            points[i].copy_(self.split[i].cut(result[i]))


EUCLIDEAN = Geometry()


def _floor(point: Tensor) -> float:
    # The smallest normal float16 is so large that a few hundred would spoil the sum.
    return min(torch.finfo(point.dtype).tiny, 1e-6)


def _sign(number: Number) -> Number:
    return number.sign() if isinstance(number, Tensor) else math.copysign(1.0, number)


def _row_norms(
    tensors: list[Tensor], origins: list[Tensor] | None, order: float, scale: float
) -> list[Tensor]:
    def measure(rows: Tensor) -> Tensor:
        sizes: Tensor = vector_norm(rows, order, -1, keepdim=True, dtype=widest(rows)) * scale
        if rows.is_cpu:
            return sizes.expand_as(rows)
        return torch.nn.functional.pad(sizes, (rows.shape[-1] - 1, 0))  # CUDA wants it dense

    values = [*torch._foreach_sub(tensors, origins)] if origins else tensors
    found = by_rows(measure, (values, 0.0))
    return precision.norms([sizes.select(-1, 0) if sizes.is_cpu else sizes for sizes in found])
