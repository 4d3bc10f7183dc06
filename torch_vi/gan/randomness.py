"""The global random generators that a model may draw from, as data that a checkpoint can hold."""

import random
from collections.abc import Mapping
from typing import Any

import torch

from torch_vi._utils import checks
from torch_vi._utils.sampling import accelerator_state


def seed_all(seed: int) -> None:
    torch.manual_seed(seed)
    random.seed(seed)
    _numpy().seed(seed % 2**32)


def get_state(device: torch.device) -> dict[str, Any]:
    name, keys, *rest = _numpy().get_state()
    state = {
        "cpu": torch.get_rng_state(),
        "python": random.getstate(),
        "numpy": (name, keys.tolist(), *rest),
    }
    if device.type != "cpu":
        state[device.type] = accelerator_state(device)
    return state


def set_state(state: Mapping[str, Any], device: torch.device) -> None:
    """A generator of which `state` says nothing stays as it is."""
    torch.set_rng_state(state["cpu"])
    if "python" in state:
        random.setstate(state["python"])
        _numpy().set_state(state["numpy"])
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type], device)


def _numpy() -> Any:
    return checks.optional_module("numpy.random", extra="gan")
