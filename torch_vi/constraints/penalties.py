"""The penalties that come with the library."""

from dataclasses import dataclass

from torch import Tensor

from torch_vi._utils import checks
from torch_vi.constraints.base import Penalty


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
