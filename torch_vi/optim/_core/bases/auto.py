"""SOAP with the rules for its step sizes that let `AutoMinMax` go without tuning."""

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from torch import Tensor

from torch_vi._utils import checks
from torch_vi.optim._core.bases.plain import Batch, Options, check_betas
from torch_vi.optim._core.bases.soap import Soap

if TYPE_CHECKING:
    from torch_vi.optim._core.group import Group

_PEAK = 4.0  # the schedule passes through 1 at about 15 times `decay_steps`
_NARROW = 64  # a layer with fewer inputs has larger weights, so the adversary's decay spares it


class Auto(Soap):
    """The direction is s(t)·r·w·(SOAP's + d·z), in the words of `AutoMinMax`'s docstring."""

    options = {
        **Soap.options,
        "betas": (None, checks.optional(check_betas)),
        "adversary": (False, checks.flag),
        "adversary_lr_factor": (0.5, checks.positive),
        "adversary_decay": (0.5, checks.non_negative),
        "warmup_steps": (20, partial(checks.count, minimum=0)),
        "decay_steps": (300, checks.optional(checks.count)),
        "wide_fan_in": (128, checks.optional(checks.count)),
    }
    reads_points = True

    def complete(self, options: Options) -> None:
        if options["betas"] is None:
            options["betas"] = (0.0 if options["adversary"] else 0.5, 0.99)

    def report(self, group: "Group") -> dict[str, float]:
        count = max((state["step"] for state in group.states.values()), default=0)
        step = group.read_lr() * _schedule(group.options, count)
        return {"step_size": step, **super().report(group)}

    def _rate(self, options: Options, parameter: Tensor, count: int) -> float:
        wide = options["wide_fan_in"] or math.inf
        return _schedule(options, count) * min(1.0, wide / _fan_in(parameter)) ** 0.5

    def _directions(self, batch: Batch) -> Iterator[tuple[Tensor, Tensor, float]]:
        group = batch.group
        is_free_adversary = group.options["adversary"] and not group.has_prox
        decay = group.options["adversary_decay"] if is_free_adversary else 0.0
        for position, row in zip(batch.positions, super()._directions(batch), strict=True):
            point, direction, _ = row
            if decay and point.ndim > 1:
                share = min(1.0, _fan_in(group.parameters[position]) / _NARROW) ** 0.5
                direction.add_(point, alpha=group.sign * decay * share)
            yield row


def _schedule(options: Options, count: int) -> float:
    rise = min(1.0, count / max(1, options["warmup_steps"]))
    fall = _PEAK / math.sqrt(1 + count / options["decay_steps"]) if options["decay_steps"] else 1.0
    role: float = options["adversary_lr_factor"] if options["adversary"] else 1.0
    return rise * fall * role


def _fan_in(parameter: Tensor) -> int:
    return max(1, math.prod(parameter.shape[1:]))
