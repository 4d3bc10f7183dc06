"""The operator F = ∇G + H as a method sees it: call it, and get its value at the present point."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeAlias

import torch

from torch_vi._sampling import Call, Sample, current_call
from torch_vi.optim.iterate import Iterate
from torch_vi.optim.run import Run
from torch_vi.tensors import Vector

Closure: TypeAlias = Callable[[], Any]


class Operator:
    """The user's functions for one step. A value of F is good until the next evaluation.

    Attributes:
        results: what the first call of the closure returned, once there was one.
    """

    def __init__(
        self, z: Iterate, run: Run, closure: Closure | None, smooth: Closure | None
    ) -> None:
        for name, function in (("closure", closure), ("smooth", smooth)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function without arguments, not {function!r}")
        self.results: list[Any] = []
        self.has_smooth_part = smooth is not None
        self._z = z
        self._run = run
        self._closure = closure
        self._smooth = smooth
        self._smooth_field: Vector | None = None
        self._samples: dict[str, Sample] | None = None
        self._is_first = True

    def hold_sample(self) -> None:
        """From now on, every call sees the sample that the next one draws."""
        self._samples = {
            name: Sample(self._z.point, self._run.modules) for name in ("closure", "smooth")
        }

    def __call__(self) -> Vector:
        """F. With no closure, that is what the user's own backward pass left in `.grad`."""
        if not self.has_smooth_part:
            return self.monotone()
        _, smooth = self.smooth()
        return self.monotone() + smooth

    def monotone(self) -> Vector:
        """H alone."""
        if self._closure is None:
            gradient = self._z.gradient()
            if not gradient:
                raise RuntimeError(
                    "no parameter has a gradient. Call backward() before step(), or pass a closure"
                )
        else:
            result, gradient = self._evaluate("closure", self._closure)
            self.results = self.results or [result]
        field = self._z.field(gradient)
        self._run.operator_calls += 1
        while self._run.observers:
            whole = field if self._smooth_field is None else field + self._smooth_field
            self._run.observers.pop()(self._z, whole)
        return field

    def smooth(self) -> tuple[Any, Vector]:
        """G, and ∇G as a field in tensors of its own. Without a smooth part, both are zero."""
        if self._smooth is None:
            return 0.0, self._z.point.only(())
        self._is_first = False  # unlike a closure, `smooth` need not zero the gradients
        value, gradient = self._evaluate("smooth", self._smooth)
        self._smooth_field = gradient.clone().mul_(self._z.sign)
        return value, self._smooth_field

    def _evaluate(self, name: str, function: Closure) -> tuple[Any, Vector]:
        # A closure that computes nothing must not pass its predecessor's gradients off as its
        # own. Before the first call they stay, since a framework may have accumulated them.
        if not self._is_first:
            for parameter in self._z.point:
                parameter.grad = None
        torch.clear_autocast_cache()  # it would serve casts of the parameters' earlier values
        sample = self._samples[name] if self._samples else None
        token = current_call.set(Call(self._z.point, sample))
        try:
            with torch.enable_grad(), sample.held() if sample else nullcontext():
                result = function()
        finally:
            current_call.reset(token)
        gradient = self._z.gradient()
        if not gradient:
            raise RuntimeError(_no_gradient(name, is_first=not self.results))
        self._is_first = False
        return result, gradient


def _no_gradient(name: str, *, is_first: bool) -> str:
    if name == "smooth":
        return "smooth left no gradient. It must compute G, call backward() on it, and return it"
    if is_first:
        return (
            "the closure left no gradient on any parameter of this optimizer. It must compute the "
            "loss from them and call backward()"
        )
    return (
        "the closure left no gradient when it was called again. This method evaluates it at "
        "several points, so every call must compute the loss anew and call backward()"
    )
