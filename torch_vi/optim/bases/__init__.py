"""Bases: how a value of F becomes a direction to step along."""

from collections.abc import Mapping
from typing import Any

import torch

from torch_vi._utils.checks import Check
from torch_vi.optim._core.base import PLAIN, GroupOptions, Plain
from torch_vi.optim.bases import editions
from torch_vi.optim.bases.foreign import Foreign
from torch_vi.optim.bases.plain import Adam, Momentum
from torch_vi.optim.bases.roles import Role

_MOMENTUM, _ADAM = Momentum(), Adam()
_NAMED = {"sgd": PLAIN, "adam": _ADAM, "soap": editions.SOAP}

BASES: Mapping[str, Mapping[str, tuple[Any, Check]]] = {
    "sgd": PLAIN.options,
    "adam": _ADAM.options,
    "soap": editions.SOAP_OPTIONS,
    "auto": editions.AUTO_OPTIONS,
}
"""By a base's name, the default and the check of each group option that belongs to it."""


def base_of(options: GroupOptions, role: Role) -> Plain:
    base = options["base"]
    if base == "auto":
        return editions.EDITIONS[options["edition"]].chains[role]
    if base is torch.optim.SGD:
        return _MOMENTUM if options["momentum"] else PLAIN
    return _NAMED[base] if isinstance(base, str) else Foreign(base)
