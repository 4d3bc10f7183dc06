"""Which player a parameter group is."""

import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_vi._utils import checks

Role: TypeAlias = Literal["model", "critic", "multipliers"]


def check_adversary(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return checks.choice(name, value, ("critic", "multipliers"))
    return checks.flag(name, value)


def role_of(adversary: Any, parameters: Sequence[Tensor]) -> Role:
    """Unless the role is named, an adversary is a critic if it has the shapes of a network."""
    if adversary is True:
        has_matrix = any(is_lazy(p) or math.prod(p.shape[1:]) > 1 for p in parameters)
        return "critic" if has_matrix and len(parameters) > 1 else "multipliers"
    if adversary == "critic":
        return "critic"
    return "multipliers" if adversary else "model"
