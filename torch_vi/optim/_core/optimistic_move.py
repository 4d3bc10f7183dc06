"""The move along u + optimism·(u − previous), for a base's direction u.

It takes several passes over the same tensors. So where those are larger than the CPU's cache, it
goes tile by tile.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_vi.optim._core.base import Bundle
from torch_vi.optim._core.group import Group
from torch_vi.tensors import Number, is_nonzero
from torch_vi.tensors.tiles import tiles


def extrapolate_(
    group: Group,
    bundle: Bundle,
    step: Number,
    previous: list[Tensor],
    optimism: float,
    decay: float,
) -> Iterator[list[Tensor]]:
    """The old direction is used up before the new one takes its place, so one vector serves.

    The field still lacks decay·z. It yields the points of each tile that is done.
    """
    base, shift_, step = group.base, group.prox.geometry.shift_, group.sign * step
    direction_ = None if isinstance(bundle.count, list) else base.entrywise(bundle)
    pieces = tiles(bundle.points, previous, bundle.field, *bundle.slots) if direction_ else []
    if len(pieces) <= 1:
        if decay:
            group.add_weight_decay(bundle)
        pieces, decay = [(bundle.points, previous, bundle.field, *bundle.slots)], 0.0
    if base.reads_points:
        bundle = replace(bundle, points=[*torch._foreach_mul(bundle.points, 1)])
    for points, kept, field, *slots in pieces:
        if decay:
            field = [*torch._foreach_add(field, points, alpha=decay)]
        if is_nonzero(step) and optimism:
            shift_(points, kept, step * optimism)
        if direction_:
            direction_(kept, field, slots)
        else:
            base.direction_(bundle, kept)
        if is_nonzero(step):
            shift_(points, kept, -step * (1 + optimism))
        yield points
