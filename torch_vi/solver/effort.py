"""The goal and the budget of a run."""

import math
import time
from collections.abc import Callable, Generator
from typing import Any, TypeAlias

import torch
from torch import Tensor

Search: TypeAlias = Generator[float | Tensor, None, None]
"""Each time that it yields, the game holds a candidate, and the value is that point's error: its
gap or else its residual, or one such for each problem of a batch."""


class Exhausted(Exception):
    """The budget does not allow another call. An optimizer lets this pass, and loses nothing."""


class Effort:
    """Knows the goal, and counts calls and time.

    Attributes:
        calls: evaluations of F so far. One player's part of F counts as a fraction.
        tol: the error at which the search ends. For a matrix game it may be below `enough`.
        enough: the error that the user asked for.
        methods: the names of those that have had a part, in order.
        is_open: for each problem, whether it is neither solved nor given up. It is on the CPU.
        is_watched: whether somebody follows the curve, so that a search should show each step.
    """

    def __init__(
        self, tol: float, max_calls: int, max_seconds: float | None, *, problems: int = 1
    ) -> None:
        self.calls = 0.0
        self.tol = self.enough = tol
        self.methods: list[str] = []
        self.is_open = torch.ones(problems, dtype=torch.bool, device="cpu")
        self.is_watched = False
        self._max_calls = max_calls
        self._max_seconds = max_seconds or math.inf
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def calls_left(self) -> float:
        return self._max_calls - self.calls

    @property
    def seconds_left(self) -> float:
        return max(0.0, self._max_seconds - self.seconds)

    @property
    def aim(self) -> float:
        """A little below `tol`, for a search whose own measure may differ by rounding."""
        return 0.9 * self.tol

    def note(self, method: str) -> None:
        if method not in self.methods:
            self.methods.append(method)

    def spend(self, calls: float = 1.0) -> None:
        if self.calls + calls > self._max_calls:
            raise Exhausted(f"the budget of {self._max_calls:,} operator calls is spent")
        if self.seconds > self._max_seconds:
            raise Exhausted(f"the budget of {self._max_seconds:g} s is spent")
        self.calls += calls

    def counted(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        def call() -> Any:
            self.spend()
            return closure()

        return call
