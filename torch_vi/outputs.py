"""Outputs: which point is the answer, the one that the parameters hold in `with opt.output():`.

Every output but `Last` is a running mean, answer ← (1 − share)·answer + share·point, and differs
from the others in the share alone. The answer is kept in at least float32.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

from torch_vi import _checks
from torch_vi._storable import Storable

__all__ = ["EMA", "Average", "Last", "Output"]


class _Visit(NamedTuple):
    """What an output knows of the point that it is offered."""

    number: int
    """1 for the first iteration since the start, or since a restart."""
    weight: float
    """The point's weight in the method's theorem: for most methods, the step size."""
    discount: float
    """The factor on all earlier weights. It keeps geometrically growing weights finite."""


class Output(Storable):
    """The base class of all outputs."""

    _takes_iterates: ClassVar[bool] = True
    """Whether it is offered the iterates, rather than the points that the theorem averages."""

    def _share(self, visit: _Visit, memory: dict[str, float]) -> float:
        """The point's share of the new answer. `memory` is saved with the optimizer."""
        raise NotImplementedError


@dataclass(frozen=True)
class Last(Output, kind="last"):
    """The last iterate, which needs no memory. The same as `output="last"`."""


@dataclass(frozen=True)
class Average(Output, kind="average"):
    """The points of the method's theorem, averaged with its weights: `output="average"`."""

    _takes_iterates = False

    def _share(self, visit: _Visit, memory: dict[str, float]) -> float:
        return _weighted_share(visit.weight, visit.discount, memory)


@dataclass(frozen=True)
class EMA(Output, kind="ema"):
    """answer ← decay·answer + (1 − decay)·iterate, beginning with the first iterate.

    This is the usual choice for a GAN. It spans about 1/(1 − decay) iterations.
    """

    decay: float

    def __post_init__(self) -> None:
        self._check(decay=partial(_checks.fraction, interval="[)"))

    def _share(self, visit: _Visit, memory: dict[str, float]) -> float:
        return 1.0 if visit.number == 1 else 1 - self.decay


def _weighted_share(weight: float, discount: float, memory: dict[str, float]) -> float:
    total = memory["total"] = memory.get("total", 0.0) * discount + weight
    return weight / total if total else 1.0


def _resolve(output: Any) -> Output:
    if isinstance(output, Output):
        return output
    if not isinstance(output, str):
        raise TypeError(
            f"output must be 'last', 'average' or an instance from vi.outputs, not {output!r}"
        )
    if output not in ("last", "average"):
        raise ValueError(
            f"unknown output {output!r}. The choices are 'last', 'average', or an instance from "
            "vi.outputs, such as vi.outputs.EMA(0.999)"
        )
    return Last() if output == "last" else Average()
