"""Stands in for the modules in which a released pickle looks for the classes of this package."""

import importlib
from typing import Any

MODULES = ("torch_vi.games.plans", "torch_vi.games.roads", "torch_vi.games.tntp")

_HOMES = {"Costs": "roads", "Link": "tntp", "Plan": "plans", "Router": "roads", "Trip": "tntp"}


def __getattr__(name: str) -> Any:
    """A class is imported on demand, since most of them need SciPy."""
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__package__}.{_HOMES[name]}"), name)
