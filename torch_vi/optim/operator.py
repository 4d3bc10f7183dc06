"""The operator F = ∇G + H as a method sees it: call it, and get its value at the present point."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from torch_vi._utils.sampling import Call, Sample
from torch_vi.optim.iterate import Iterate
from torch_vi.optim.run import Run
from torch_vi.tensors import Vector

Closure: TypeAlias = Callable[[], Any]


class MissingBackward(RuntimeError):
    """`step()` found no gradient."""


class Operator:
    """The user's functions for one step. A value of F is good until the next evaluation.

    Attributes:
        results: what the first call of the closure returned, once there was one.
    """

    def __init__(
        self,
        z: Iterate,
        run: Run,
        closure: Closure | None,
        smooth: Closure | None,
        full: Closure | None,
        is_idle: Callable[[], bool],
    ) -> None:
        for name, function in (("closure", closure), ("smooth", smooth), ("full", full)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function without arguments, not {function!r}")
        self.results: list[Any] = []
        self.has_smooth_part = smooth is not None
        self._z = z
        self._run = run
        self._closure = closure
        self._smooth = smooth
        self._full = full
        self._is_idle = is_idle
        self._smooth_field: Vector | None = None
        self._samples: dict[str, Sample] = {}
        self._is_first = True

    def hold_sample(self) -> None:
        """From now on, every call sees the sample that the next one draws."""
        self._samples = {
            name: Sample(self._z.parameters(), self._run.modules) for name in ("closure", "smooth")
        }

    def __call__(self) -> Vector:
        """F. With no closure, that is what the user's own backward pass left in `.grad`."""
        return self._with_smooth(self.monotone) if self.has_smooth_part else self.monotone()

    def monotone_plus(self, smooth: Vector) -> Vector:
        """H, plus a gradient of G that was taken elsewhere."""
        return self.monotone() + smooth if smooth else self.monotone()

    def monotone(self) -> Vector:
        """H alone."""
        samples = self._z.steps.samples
        if self._closure is None:
            return self._field(self._present_gradient(samples))
        if samples > 1:
            return self._field(self._mean([(self._closure, 1.0)] * samples))
        return self._field(self._call(self._closure))

    @property
    def knows_all_data(self) -> bool:
        """Whether `exact` has more to go on than the closure."""
        return self._full is not None or hasattr(self._closure, "_whole_epoch")

    def exact(self) -> Vector:
        """F on all the data: from `full`, or an oracle's whole loader, or else the closure."""
        closures = [(self._full or self._closure, 1.0)]
        if self._full is None and (sweep := getattr(self._closure, "_whole_epoch", None)):
            closures = sweep()
        return self._with_smooth(lambda: self._field(self._mean(closures)))

    def smooth(self) -> tuple[Any, Vector]:
        """G, and ∇G as a field in tensors of its own. Without a smooth part, both are zero."""
        if self._smooth is None:
            return 0.0, self._z.point.only(())
        self._is_first = False  # unlike a closure, `smooth` need not zero the gradients
        value, gradient = self._evaluate("smooth", self._smooth)
        self._smooth_field = gradient.clone().mul_(self._z.sign)
        return value, self._smooth_field

    def _with_smooth(self, monotone: Callable[[], Vector]) -> Vector:
        if not self.has_smooth_part:
            return monotone()
        _, smooth = self.smooth()
        return monotone() + smooth

    def _field(self, gradient: Vector) -> Vector:
        if self._smooth_field is not None:
            gradient = self._z.with_decaying(gradient, self._smooth_field)
        field = self._z.field(gradient)
        while self._run.observers:
            whole = field if self._smooth_field is None else field + self._smooth_field
            self._run.observers.pop()(self._z, whole)
        return field

    def _present_gradient(self, samples: int) -> Vector:
        if samples > 1:
            raise RuntimeError(f"the policy averages {samples} calls, so step needs a closure")
        if not (gradient := self._gradient()) and not self._is_idle():
            raise MissingBackward(
                "no parameter has a gradient. Call backward() before step(), or pass a closure"
            )
        self._run.operator_calls += 1
        return gradient

    def _call(self, closure: Closure) -> Vector:
        result, gradient = self._evaluate("closure", closure)
        if closure is not self._full or closure is self._closure:
            self.results = self.results or [result]
        self._run.operator_calls += 1
        return gradient

    def _mean(self, weighted_closures: Iterable[tuple[Any, float]]) -> Vector:
        total, weights = self._z.point.only(()), 0.0
        for closure, weight in weighted_closures:
            total.accumulate_(self._call(closure), weight)
            weights += weight
        return total.mul_(1 / weights).like(self._z.point)

    def _gradient(self) -> Vector:
        gradient = self._z.gradient()
        if self._run.check_finite:
            self._z.check_finite(gradient)
        return gradient

    def _evaluate(self, name: str, function: Closure) -> tuple[Any, Vector]:
        # A closure that computes nothing must not pass its predecessor's gradients off as its
        # own. Before the first call they stay, since a framework may have accumulated them.
        if not self._is_first:
            for parameter in self._z.parameters():
                parameter.grad = None
        self._z.publish()
        call = Call(self._z.parameters() if self._is_first else (), self._samples.get(name))
        result, gradient = call.run(function), self._gradient()
        if not gradient and (name == "smooth" or not self._is_idle()):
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
        "several points, so every call must compute the loss anew and call backward(). In "
        "Lightning's manual optimization, pass step() such a closure, or call extrapolation() "
        "for the first half-step"
    )
