"""Training loops that call `step(closure)` in a way that would make a step silently wrong."""

import inspect
from typing import Any

_FRAMES = 8  # between GradScaler and us are a scheduler's, Accelerate's and torch's wrappers


def refuse_scaler(what: str) -> None:
    """GradScaler, also inside Accelerate, unscales only the gradients that its `step` is given."""
    frame = inspect.currentframe()
    for _ in range(_FRAMES):
        if frame is None:
            return
        if frame.f_code.co_name == "_maybe_opt_step":
            raise RuntimeError(
                f"GradScaler cannot unscale the gradients of {what}. After each backward pass, "
                "call its step without a closure. Or use bfloat16, which needs no scaler"
            )
        frame = frame.f_back


def refuse_accumulation(closure: Any, method: str) -> None:
    """Lightning's closure covers only the last of the batches that it has accumulated."""
    for argument in getattr(closure, "args", ()):
        if getattr(getattr(argument, "_trainer", None), "accumulate_grad_batches", 1) > 1:
            raise RuntimeError(
                f"{method} calls the closure again, but with accumulate_grad_batches > 1 Lightning "
                "repeats only the last batch. Use a method with one call, such as OptimisticAdam, "
                "or accumulate inside a closure of your own, with manual optimization"
            )
