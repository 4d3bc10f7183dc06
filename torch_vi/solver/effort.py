"""The budget of a run, and the one measure by which its points are compared."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch

from torch_vi.games import FixedPoint, Game


class Exhausted(Exception):
    """The budget does not allow another call. An optimizer lets this pass, and loses nothing."""


class Effort:
    """Counts calls and time.

    Attributes:
        calls: evaluations of F so far. One player's part of F counts as a fraction.
        helpers: the methods that were called in beside the main one.
    """

    def __init__(self, max_calls: int, max_seconds: float | None) -> None:
        self.calls = 0.0
        self.helpers: set[str] = set()
        self._max_calls = max_calls
        self._max_seconds = max_seconds or math.inf
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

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


def quick_error(game: Game) -> float:
    """A cheap bound on the game's gap, or else its residual."""
    gap = game._quick_gap()
    return residual_bound(game, game.residual()) if gap is None else gap


def residual_bound(game: Game, residual: float) -> float:
    """Far from the origin, a residual such as z − P(z − F) or z − T(z) rounds to 0."""
    variables = game._variables()
    largest = size(variables)
    # Near the origin, float32's own rounding would forbid the usual tolerances for no good reason.
    is_at_risk = isinstance(game, FixedPoint) or largest > 1e4
    dtypes = [variable.dtype for variable in variables] if is_at_risk else [torch.float64]
    return residual + largest * max(torch.finfo(dtype).eps for dtype in dtypes) / 2


def size(tensors: list[torch.Tensor]) -> float:
    """The largest entry, or NaN if there is one."""
    peaks = [float(tensor.detach().abs().max()) for tensor in tensors if tensor.numel()]
    return math.nan if any(map(math.isnan, peaks)) else max(peaks, default=0.0)
