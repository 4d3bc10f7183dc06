"""The user's closures as the operator F = ∇G + H: ask, and get its value at the present point."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torch_vi._utils.sampling import Call, Sample
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.point import Point
from torch_vi.tensors import Vector

Closure: TypeAlias = Callable[[], Any]
FieldRequest: TypeAlias = Callable[[Point, Vector], None]


class NoGradient(Exception):
    """The step's first call has left no gradient, so the step changes nothing."""


class Closures:
    """The user's functions for one step. A value of F is good until the next evaluation.

    Args:
        is_idle: whether it is the turn of frozen groups, so that a call has no gradient to give.
        modules: whose buffers a repeated sample must not advance again.
        field_requests: each is shown the next value of F, and is then removed from this list.

    Attributes:
        results: what the first call of the closure returned, once there was one.
    """

    def __init__(
        self,
        z: Point,
        closure: Closure | None,
        smooth: Closure | None = None,
        full: Closure | None = None,
        is_idle: Callable[[], bool] = bool,
        modules: Sequence[nn.Module] = (),
        field_requests: list[FieldRequest] | None = None,
    ) -> None:
        for name, function in (("closure", closure), ("smooth", smooth), ("full", full)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function without arguments, not {function!r}")
        self.results: list[Any] = []
        self.has_smooth_part = smooth is not None
        self._z, self._closure, self._smooth, self._full = z, closure, smooth, full
        self._is_idle, self._modules, self._field_requests = is_idle, modules, field_requests
        self._smooth_field: Vector | None = None
        self._samples: dict[str, Sample] = {}
        self._is_first = True

    def hold_sample(self) -> None:
        """From now on, every call sees the sample that the next one draws."""
        parameters = self._z.parameters
        self._samples = {name: Sample(parameters, self._modules) for name in ("closure", "smooth")}

    def field(self) -> Vector:
        """F. With no closure, that is what the user's own backward pass left in `.grad`."""
        if self._smooth is None:
            return self.monotone()
        return self.monotone_plus(self.smooth()[1])

    def monotone_plus(self, smooth: Vector) -> Vector:
        """H, plus a gradient of G that may have been taken elsewhere."""
        return self.monotone() + smooth if smooth else self.monotone()

    def monotone(self) -> Vector:
        """H alone."""
        if (samples := self._z.steps.samples) == 1:
            return self._with_decay(self._call("closure", self._closure))
        if self._closure is None:
            raise RuntimeError(f"the policy averages {samples} calls, so step needs a closure")
        return self._with_decay(self._mean([(self._closure, 1.0)] * samples))

    @property
    def knows_all_data(self) -> bool:
        """Whether `exact` has more to go on than the closure."""
        return self._full is not None or hasattr(self._closure, "_whole_epoch")

    def exact(self) -> Vector:
        """F on all the data: from `full`, or an oracle's whole loader, or else the closure."""
        closures = [(self._full or self._closure, 1.0)]
        if self._full is None and (whole_epoch := getattr(self._closure, "_whole_epoch", None)):
            closures = whole_epoch()
        _, smooth = self.smooth()
        mean = self._with_decay(self._mean(closures))
        return mean + smooth if smooth else mean

    def smooth(self) -> tuple[Any, Vector]:
        """G, and ∇G as a field in tensors of its own. Without a smooth part, both are zero."""
        if self._smooth is None:
            return 0.0, self._z.params.only(())
        self._is_first = False  # unlike a closure, `smooth` need not zero the gradients
        self._smooth_field = self._call("smooth", self._smooth).clone().mul_(self._z.sign)
        return self._result, self._smooth_field

    def _call(self, name: str, function: Closure | None) -> Vector:
        z = self._z
        if function is not None:
            # A closure that computes nothing must not pass its predecessor's gradients off as its
            # own. Before the first call they stay, since a framework may have accumulated them.
            if not self._is_first:
                for parameter in z.parameters:
                    parameter.grad = None
            z.publish()
            call = Call(z.parameters if self._is_first else (), self._samples.get(name))
            self._result = call.run(function)
            if name == "closure" and (function is not self._full or function is self._closure):
                self.results = self.results or [self._result]
        gradient = z.gradient()
        if not any(gradient.parts) and (name == "smooth" or not self._is_idle()):
            raise NoGradient if self._is_first else RuntimeError(self._why_no_gradient(name))
        if z.settings["check_finite"]:
            _check_finite(z, gradient)
        if name == "closure":
            z.progress.operator_calls += 1
        self._is_first = False
        return gradient

    def _mean(self, weighted_closures: Iterable[tuple[Any, float]]) -> Vector:
        total, weights = self._z.params.only(()), 0.0
        for closure, weight in weighted_closures:
            total.accumulate_(self._call("closure", closure), weight)
            weights += weight
        return total.mul_(1 / weights).like(self._z.params)

    def _with_decay(self, field: Vector) -> Vector:
        """Add the weight decay, unless the move will. A request for F is always shown it."""
        z, smooth = self._z, self._smooth_field
        if z.layout.only_moves and not self._field_requests:
            return field
        decayed = field
        for group in z.groups:
            if group.options["weight_decay"]:
                if smooth is not None:  # what only G depends on decays too
                    decaying = {g.index for g in z.groups if g.options["weight_decay"]}
                    missing = smooth.only(decaying).off(field)
                    decayed = field + missing.clone().zero_() if missing else field
                decayed = Vector([*map(Group.with_weight_decay, z.groups, decayed.parts)])
                break
        while self._field_requests:
            self._field_requests.pop()(z, decayed if smooth is None else decayed + smooth)
        return field if z.layout.only_moves else decayed

    def _why_no_gradient(self, name: str) -> str:
        if name == "smooth":
            return (
                "smooth left no gradient. It must compute G, call backward() on it, and return it"
            )
        if self.has_smooth_part:
            return "the closure left no gradient beside smooth's. If H is 0, let it leave zeros"
        return (
            "the closure left no gradient when it was called again. This method evaluates it at "
            "several points, so every call must compute the loss anew and call backward(). In "
            "Lightning's manual optimization, pass step() such a closure, or call extrapolation() "
            "for the first half-step"
        )


def _check_finite(z: Point, gradient: Vector) -> None:
    """While all is well, this costs one pass and one wait for each device."""
    by_device: dict[torch.device, list[Tensor]] = {}
    for tensor in gradient:
        by_device.setdefault(tensor.device, []).append(tensor)
    totals = (  # a CPU sums several times as fast as it takes a norm
        [*map(Tensor.sum, tensors)] if device.type == "cpu" else torch._foreach_norm(tensors)
        for device, tensors in by_device.items()
    )
    if not z.is_sharded and all(torch.stack(total).isfinite().all() for total in totals):
        return
    # A total may also have overflowed. And with shards, all processes have to raise together.
    for group, part in zip(z.groups, gradient.parts, strict=True):
        for position, tensor in part.items():
            if not group.whole(position, tensor).isfinite().all():
                raise FloatingPointError(
                    f"the gradient of {group.name(position)} is NaN or infinite, so the step was "
                    "refused. The parameters are at the start of the iteration"
                )
