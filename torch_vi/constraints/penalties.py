"""The penalties that come with the library."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.constraints.base import Penalty
from torch_vi.tensors import Number, foreach


@dataclass(frozen=True)
class L1(Penalty, kind="l1"):
    """J(u) = weight·Σ|u|, whose prox sets small entries to exactly zero.

    >>> import torch
    >>> L1(0.5).prox(torch.tensor([2.0, 0.25, -1.0]), step=1.0).tolist()
    [1.5, 0.0, -0.5]
    """

    weight: float
    separable = True

    def __post_init__(self) -> None:
        self._check(weight=checks.non_negative)

    def prox(self, point: Tensor, step: float | Tensor) -> Tensor:
        threshold = step * self.weight
        return point - point.clamp_max(threshold).clamp_min_(-threshold)

    def _prox_(self, points: list[Tensor], step: Number, metrics: list[Tensor] | None) -> None:
        """`prox` in place, with the step divided by the metrics."""
        threshold = step * self.weight
        highs: Any = [threshold] * len(points)
        if metrics is not None:
            foreach.scale_(highs := [*torch._foreach_reciprocal(metrics)], threshold)
        elif isinstance(threshold, Tensor):
            highs = foreach.operands(threshold, points)
        lows = (
            torch._foreach_neg(highs)
            if isinstance(highs[0], Tensor)
            else [-threshold] * len(points)
        )
        taken = torch._foreach_clamp_max(points, highs)
        torch._foreach_clamp_min_(taken, lows)
        torch._foreach_sub_(points, taken)
