"""Warnings from deep inside a step."""

import inspect
import warnings


def warn(message: str) -> None:
    """So that the warning names the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("torch.", "torch_vi.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
