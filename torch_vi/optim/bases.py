"""Bases: how a value of F becomes a direction to step along."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_vi import _checks
from torch_vi.constraints.geometry import Geometry
from torch_vi.tensors.adam import adam_, denominator
from torch_vi.tensors.tiles import tiles

Group = dict[str, Any]
State = dict[str, Any]


class Plain:
    """The direction is F itself: the method as it was published."""

    options: ClassVar[Mapping[str, tuple[Any, _checks.Check]]] = {}
    """The default and the check of each group option that belongs to this base."""
    transforms: ClassVar[bool] = False
    """Whether the direction is anything but F."""
    scaled: ClassVar[bool] = False
    """Whether the prox has to be taken in the base's `metric`."""

    def slots(self, group: Group) -> tuple[str, ...]:
        """The names of the tensors that it keeps for each parameter."""
        return ()

    def descend_(
        self,
        images: list[Tensor],
        field: list[Tensor],
        step: float,
        geometry: Geometry,
        states: list[State],
        group: Group,
    ) -> None:
        """Subtract step·direction from each image."""
        geometry.shift_(images, field, -step)

    def direction_(
        self, out: list[Tensor], field: list[Tensor], states: list[State], group: Group
    ) -> None:
        """Write the direction into `out`."""
        torch._foreach_copy_(out, field)

    def extrapolate_(
        self,
        images: list[Tensor],
        field: list[Tensor],
        previous: list[Tensor],
        step: float,
        weight: float,
        geometry: Geometry,
        states: list[State],
        group: Group,
    ) -> None:
        """Subtract step·[(1 + weight)·direction − weight·previous], and renew `previous`."""
        # The old direction is used up before the new one takes its place, so one vector serves.
        if step and weight:
            geometry.shift_(images, previous, step * weight)
        self.direction_(previous, field, states, group)
        if step:
            geometry.shift_(images, previous, -step * (1 + weight))

    def metric(self, state: State, group: Group) -> Tensor | None:
        return None


def _betas(name: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be a pair of numbers, such as (0.5, 0.999), not {value!r}")
    first, second = (_checks.fraction(f"{name}[{i}]", value[i], "[)") for i in (0, 1))
    return first, second


def _unsupported(name: str, value: Any, *, reason: str) -> bool:
    if _checks.flag(name, value):
        raise ValueError(f"{name}=True is not supported: {reason}. Leave it out")
    return False


class Adam(Plain):
    """The direction is m̂/(√v̂ + eps), and the moments advance with every value of F."""

    options = {
        "betas": ((0.9, 0.999), _betas),
        "eps": (1e-8, _checks.non_negative),
        "amsgrad": (False, _checks.flag),
        "fused": (None, _checks.optional(_checks.flag)),
        "foreach": (None, _checks.optional(_checks.flag)),
        "capturable": (False, partial(_unsupported, reason="steps are counted in Python")),
        "differentiable": (False, partial(_unsupported, reason="steps are taken in place")),
    }
    transforms = scaled = True

    def slots(self, group: Group) -> tuple[str, ...]:
        return ("exp_avg", "exp_avg_sq", *(["max_exp_avg_sq"] if group["amsgrad"] else []))

    def descend_(
        self,
        images: list[Tensor],
        field: list[Tensor],
        step: float,
        geometry: Geometry,
        states: list[State],
        group: Group,
    ) -> None:
        adam_(images, field, states, lr=step, **self._settings(group))

    def direction_(
        self, out: list[Tensor], field: list[Tensor], states: list[State], group: Group
    ) -> None:
        adam_(out, field, states, lr=None, **self._settings(group))

    def extrapolate_(
        self,
        images: list[Tensor],
        field: list[Tensor],
        previous: list[Tensor],
        step: float,
        weight: float,
        geometry: Geometry,
        states: list[State],
        group: Group,
    ) -> None:
        names = self.slots(group)
        moments = ([state[name] for state in states] for name in names)
        for positions, (z, f, u, *parts) in tiles(images, field, previous, *moments):
            rows = zip((states[i]["step"] for i in positions), *parts, strict=True)
            tile = [dict(zip(("step", *names), row, strict=True)) for row in rows]
            super().extrapolate_(z, f, u, step, weight, geometry, tile, group)

    def metric(self, state: State, group: Group) -> Tensor:
        return denominator(state, group["betas"][1], group["eps"], group["amsgrad"])

    def _settings(self, group: Group) -> dict[str, Any]:
        fused = not group["foreach"] if group["fused"] is None else group["fused"]
        return {key: group[key] for key in ("betas", "eps", "amsgrad")} | {"fused": fused}


BASES: Mapping[str, Plain] = {"sgd": Plain(), "adam": Adam()}
