"""The bases that go entry by entry: Adam and momentum."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.constraints.prox import Prox
from torch_vi.optim._core.base import Bundle, GroupOptions, Plain
from torch_vi.optim._core.members import Members
from torch_vi.tensors import Number
from torch_vi.tensors.adam import Update, adam, corrections, denominators
from torch_vi.tensors.foreach import add_scaled_
from torch_vi.tensors.tiles import tiles


def check_betas(name: str, value: Any) -> tuple[Any, Any]:
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise TypeError(f"{name} must be a pair of numbers, such as (0.5, 0.999), not {value!r}")
    check = checks.or_tensor(partial(checks.fraction, interval="[)"))
    return check(f"{name}[0]", value[0]), check(f"{name}[1]", value[1])


def _in_place(name: str, value: Any) -> bool:
    if checks.flag(name, value):
        raise ValueError(f"{name}=True is not supported: steps are taken in place. Leave it out")
    return False


class Scaled(Plain):
    """A base that divides each entry by the root of a second moment, as Adam does."""

    transforms = scaled = True

    def metrics(self, group: Members, positions: list[int]) -> list[Tensor]:
        _, of_squares, *others = group.slots
        name = others[0] if group.options.get("amsgrad") else of_squares
        squares = [group.vectors[name][position] for position in positions]
        counts = [group.states[position]["step"] for position in positions]
        count = counts if isinstance(counts[0], Tensor) else counts[0]
        return denominators(squares, count, group.options)


class Adam(Scaled):
    """The direction is m̂/(√v̂ + eps), and the moments advance with every value of F."""

    options = {
        "betas": ((0.9, 0.999), check_betas),
        "eps": (1e-8, checks.non_negative),
        "early_eps": (False, checks.flag),
        "amsgrad": (False, checks.flag),
        "fused": (None, checks.optional(checks.flag)),
        "foreach": (None, checks.optional(checks.flag)),
        "differentiable": (False, _in_place),
    }

    def slots(self, options: GroupOptions) -> tuple[str, ...]:
        moments = ("exp_avg", "exp_avg_sq")
        return (*moments, "max_exp_avg_sq") if options["amsgrad"] else moments

    def descend_(self, bundle: Bundle, step: Number) -> None:
        update_ = adam(bundle.count, bundle.group.options, step, bundle.device, bundle.is_fusable)
        update_(bundle.points, bundle.field, bundle.slots)

    def direction_(self, bundle: Bundle, out: list[Tensor]) -> None:
        self.entrywise(bundle)(out, bundle.field, bundle.slots)

    def entrywise(self, bundle: Bundle) -> Update:
        return adam(bundle.count, bundle.group.options, None, bundle.device, bundle.is_fusable)

    def kernel_numbers(self, bundle: Bundle) -> tuple[float, ...]:
        options, sign = bundle.group.options, bundle.group.sign
        mean, root, eps = corrections(bundle.count, options)
        return *map(float, options["betas"]), eps, sign / mean, 1 / root, sign


class Momentum(Plain):
    """`torch.optim.SGD` with momentum, without the cost of an instance of that class."""

    transforms = True

    def slots(self, options: GroupOptions) -> tuple[str, ...]:
        return ("base_momentum_buffer",)

    def check(self, prox: Prox) -> None:
        check_projection(prox, "SGD")

    def descend_(self, bundle: Bundle, step: Number) -> None:
        for points, field, *slots in tiles(bundle.points, bundle.field, *bundle.slots):
            for vectors, weight in self._advance(bundle, field, *slots):
                add_scaled_(points, vectors, -step * weight)

    def direction_(self, bundle: Bundle, out: list[Tensor]) -> None:
        self.entrywise(bundle)(out, bundle.field, bundle.slots)

    def entrywise(self, bundle: Bundle) -> Update:
        def direction_(out: list[Tensor], field: list[Tensor], slots: list[list[Tensor]]) -> None:
            torch._foreach_zero_(out)
            for vectors, weight in self._advance(bundle, field, *slots):
                torch._foreach_add_(out, vectors, alpha=bundle.group.sign * weight)

        return direction_

    def _advance(
        self, bundle: Bundle, field: list[Tensor], velocity: list[Tensor]
    ) -> Sequence[tuple[list[Tensor], float]]:
        """Renew the velocity. The weighted sum of what is returned is torch's update."""
        options, sign = bundle.group.options, bundle.group.sign
        momentum, is_first = options["momentum"], bundle.count == 1
        torch._foreach_mul_(velocity, 0.0 if is_first else momentum)
        gain = 1.0 if is_first else 1 - options["dampening"]
        torch._foreach_add_(velocity, field, alpha=sign * gain)
        if options["nesterov"]:
            return (field, sign), (velocity, momentum)
        return ((velocity, 1.0),)


def check_projection(prox: Prox, name: str) -> None:
    """For a base that has no metric: its steps can be followed by a plain projection at most."""
    if prox.penalty is not None or not prox.is_euclidean:
        raise ValueError(
            f"a penalty or the entropy geometry has no exact prox under {name}'s steps. Give "
            "this group base='sgd', or for a penalty base='adam'"
        )
