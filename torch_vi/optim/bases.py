"""Bases: how a value of F becomes a direction to step along."""

from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.constraints.geometry import Geometry
from torch_vi.constraints.prox import Prox
from torch_vi.tensors.adam import adam_, corrections, denominator, directions_by_tile, moments

Group = dict[str, Any]
State = MutableMapping[str, Any]


@dataclass(slots=True)
class Batch:
    """One value of F for some parameters of a group. Each state has counted it already."""

    field: list[Tensor]
    points: list[Tensor]
    states: list[State]
    group: Group
    geometry: Geometry


class Plain:
    """The direction is F itself: the method as it was published."""

    options: ClassVar[Mapping[str, tuple[Any, checks.Check]]] = {}
    """The default and the check of each group option that belongs to this base."""
    transforms: ClassVar[bool] = False
    """Whether the direction is anything but F."""
    scaled: ClassVar[bool] = False
    """Whether the prox has to be taken in the base's `metric`."""
    compiles: ClassVar[bool] = True
    """Whether the compiled kernel knows its direction, from its `slots` and `numbers`."""

    def decays(self, group: Group) -> bool:
        """Whether it applies the group's weight decay itself."""
        return False

    def slots(self, group: Group) -> tuple[str, ...]:
        """The names of the tensors that it keeps for each parameter."""
        return ()

    def numbers(self, group: Group, count: int) -> tuple[float, ...]:
        """Its part of the compiled kernel's `Numbers`, for the count-th value of F."""
        return ()

    def further_state(self, parameter: Tensor, group: Group) -> dict[str, Any]:
        """What else it keeps, in any shape."""
        return {}

    def check(self, prox: Prox) -> None:
        """Raise `ValueError` if its steps, followed by this prox, would end at a wrong point."""

    def descend_(self, images: list[Tensor], batch: Batch, step: float) -> None:
        """Subtract step·direction from each image."""
        batch.geometry.shift_(images, batch.field, -step)

    def direction_(self, out: list[Tensor], batch: Batch) -> None:
        """Write the direction into `out`."""
        if len(out) == 1:
            out[0].copy_(batch.field[0])
        else:
            torch._foreach_copy_(out, batch.field)

    def extrapolate_(
        self, images: list[Tensor], batch: Batch, step: float, previous: list[Tensor], weight: float
    ) -> None:
        """Subtract step·[(1 + weight)·direction − weight·previous], and renew `previous`."""
        # The old direction is used up before the new one takes its place, so one vector serves.
        if step and weight:
            batch.geometry.shift_(images, previous, step * weight)
        self.direction_(previous, batch)
        if step:
            batch.geometry.shift_(images, previous, -step * (1 + weight))

    def metric(self, state: State, group: Group) -> Tensor | None:
        return None


def _betas(name: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be a pair of numbers, such as (0.5, 0.999), not {value!r}")
    first, second = (checks.fraction(f"{name}[{i}]", value[i], "[)") for i in (0, 1))
    return first, second


def _unsupported(name: str, value: Any, *, reason: str) -> bool:
    if checks.flag(name, value):
        raise ValueError(f"{name}=True is not supported: {reason}. Leave it out")
    return False


class Adam(Plain):
    """The direction is m̂/(√v̂ + eps), and the moments advance with every value of F."""

    options = {
        "betas": ((0.9, 0.999), _betas),
        "eps": (1e-8, checks.non_negative),
        "early_eps": (False, checks.flag),
        "amsgrad": (False, checks.flag),
        "fused": (None, checks.optional(checks.flag)),
        "foreach": (None, checks.optional(checks.flag)),
        "capturable": (False, partial(_unsupported, reason="steps are counted in Python")),
        "differentiable": (False, partial(_unsupported, reason="steps are taken in place")),
    }
    transforms = scaled = True

    def slots(self, group: Group) -> tuple[str, ...]:
        return moments(group)

    def numbers(self, group: Group, count: int) -> tuple[float, ...]:
        mean, root, eps = corrections(count, group)
        return *group["betas"], eps, 1 / mean, 1 / root

    def descend_(self, images: list[Tensor], batch: Batch, step: float) -> None:
        adam_(images, batch.field, batch.states, batch.group, lr=step)

    def direction_(self, out: list[Tensor], batch: Batch) -> None:
        adam_(out, batch.field, batch.states, batch.group, lr=None)

    def extrapolate_(
        self, images: list[Tensor], batch: Batch, step: float, previous: list[Tensor], weight: float
    ) -> None:
        # The same three passes, but tile by tile, so that the later ones find it in the cache.
        tiles = directions_by_tile(images, previous, batch.field, batch.states, batch.group)
        for z, kept, renew in tiles:
            if step and weight:
                batch.geometry.shift_(z, kept, step * weight)
            renew()
            if step:
                batch.geometry.shift_(z, kept, -step * (1 + weight))

    def metric(self, state: State, group: Group) -> Tensor:
        return denominator(state[moments(group)[-1]], state["step"], group)


BASES: Mapping[str, Plain] = {"sgd": Plain(), "adam": Adam()}
