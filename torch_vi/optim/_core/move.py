"""One group's part of a move, with torch's kernels."""

from typing import Any

import torch
from torch import Tensor

from torch_vi.optim._core.base import PLAIN, Bundle
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.optimistic_move import extrapolate_
from torch_vi.tensors import Number, Part, foreach
from torch_vi.tensors.packing import is_dense


class Move:
    """A value of F for one group, sorted into bundles. Making it counts that value.

    Args:
        is_direction: `field` has been through the base already, and is not counted again.
        lacks_decay: the weight decay has yet to be added to `field`.
        is_capturable: a count that is a tensor stays on its device.

    Attributes:
        decay: the weight decay that the bundles' field still lacks, with the group's sign.
    """

    __slots__ = ("base", "bundles", "decay", "group")

    def __init__(
        self, group: Group, field: Part, is_direction: bool, lacks_decay: bool, is_capturable: bool
    ) -> None:
        self.group, self.base, self.decay = group, PLAIN if is_direction else group.base, 0.0
        positions, values = [*field], [*field.values()]
        points = [*map(group.tensors.__getitem__, positions)]
        whole = Bundle(group, positions, 0, False, points, values, [])
        self.bundles = [whole]
        if is_direction:
            return
        counts = _count(group, positions, is_capturable)
        if group.slots:
            self.bundles = _split(whole, counts, group.is_uniform)
        if lacks_decay and group.options["weight_decay"]:
            self.decay = group.sign * group.decay(decoupled=False)

    def add_decay(self) -> None:
        """Complete the field, with the weights as they are now."""
        if self.decay:
            for bundle in self.bundles:
                self.group.add_weight_decay(bundle)
            self.decay = 0.0

    def direction(self, out: Part | None) -> Part:
        """What the base makes of the field: in `out`, or else in tensors only to be read."""
        self.add_decay()
        found: Part = {}
        for bundle in self.bundles:
            if out is not None:
                tensors = [*map(out.__getitem__, bundle.positions)]
            elif self.base.transforms:
                tensors = [*map(torch.zeros_like, bundle.points)]
            else:
                tensors = bundle.field
            if tensors is not bundle.field:
                self.base.direction_(bundle, tensors)
            found.update(zip(bundle.positions, tensors, strict=True))
        return found if len(self.bundles) == 1 else dict(sorted(found.items()))

    def take(self, step: Number, previous: Part | None, optimism: Number, project: bool) -> bool:
        """Move the weights. Return whether that has clamped them, so that they need no prox."""
        group, prox = self.group, self.group.prox
        clamps = previous is not None and project and prox.only_clamps and group.is_uniform
        for bundle in self.bundles:
            if not prox.is_euclidean:
                images = prox.geometry.lift(dict(zip(bundle.positions, bundle.points, strict=True)))
                bundle.points = [*images.values()]
            if group.options["weight_decay"] and (rate := group.decay(decoupled=True)):
                foreach.scale_(bundle.points, 1 - step * rate)
            if previous is None:
                self.base.descend_(bundle, step)
            else:
                kept = [*map(previous.__getitem__, bundle.positions)]
                for tile in extrapolate_(group, bundle, step, kept, optimism, self.decay):
                    if clamps:  # while the tile is in the cache
                        prox.apply_(tile, 0.0, None)
            if not prox.is_euclidean:
                prox.geometry.lower_(group.tensors, images)
        return clamps


def _count(group: Group, positions: list[int], is_capturable: bool) -> list[int | None]:
    """Advance each parameter's count. In the result, None stands for one on the device."""
    counts: list[int | None] = []
    on_device = []
    for position in positions:
        state = group.states[position]
        if is_capturable and isinstance(state["step"], Tensor):
            on_device.append(state["step"])
            counts.append(None)
        else:
            state["step"] = count = int(state["step"]) + 1
            counts.append(count)
    if on_device:
        torch._foreach_add_(on_device, 1)
    return counts


def _split(whole: Bundle, counts: list[int | None], is_uniform: bool) -> list[Bundle]:
    """Bundles of one count, dtype, device and kind of layout. Usually one has all parameters."""
    group, points, values = whole.group, whole.points, whole.field
    is_uniform = is_uniform and counts.count(counts[0]) == len(counts)
    if is_uniform and [*map(Tensor.stride, points)] == [*map(Tensor.stride, values)]:
        return [_with_slots(whole, counts[0], is_fusable=True)]

    kinds: dict[tuple[Any, ...], Bundle] = {}
    for position, count, point, value in zip(whole.positions, counts, points, values, strict=True):
        is_fusable = point.is_contiguous() and value.is_contiguous()
        is_fusable = is_fusable or (point.stride() == value.stride() and is_dense(point))
        if (kind := (count, is_fusable, point.dtype, point.device)) not in kinds:
            kinds[kind] = Bundle(group, [], 0, False, [], [], [])
        kinds[kind].positions.append(position)
        kinds[kind].points.append(point)
        kinds[kind].field.append(value)
    return [
        _with_slots(bundle, count, is_fusable) for (count, is_fusable, *_), bundle in kinds.items()
    ]


def _with_slots(bundle: Bundle, count: int | None, is_fusable: bool) -> Bundle:
    bundle.count = count or [state["step"] for state in bundle.states]
    bundle.is_fusable = is_fusable
    for name in bundle.group.slots:
        bundle.slots.append([*map(bundle.group.vectors[name].__getitem__, bundle.positions)])
    return bundle
