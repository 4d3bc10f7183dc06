"""Bases: how a value of F becomes a direction to step along."""

from collections.abc import Mapping

import torch

from torch_vi.optim._core.bases.auto import Auto
from torch_vi.optim._core.bases.foreign import Foreign
from torch_vi.optim._core.bases.plain import Adam, Momentum, Options, Plain
from torch_vi.optim._core.bases.soap import Soap

PLAIN, MOMENTUM = Plain(), Momentum()
BASES: Mapping[str, Plain] = {"sgd": PLAIN, "adam": Adam(), "soap": Soap(), "auto": Auto()}


def base_of(options: Options) -> Plain:
    base = options["base"]
    if base is torch.optim.SGD:
        return MOMENTUM if options["momentum"] else PLAIN
    return BASES[base] if isinstance(base, str) else Foreign(base)
