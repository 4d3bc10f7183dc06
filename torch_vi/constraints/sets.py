"""The sets that come with the library. No projection waits for an accelerator."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_vi._utils import checks
from torch_vi.constraints import ball
from torch_vi.constraints.base import Constraint
from torch_vi.constraints.geometry import EUCLIDEAN, Entropy, Geometry
from torch_vi.tensors import at_least_single, foreach, widest
from torch_vi.tensors.packing import by_rows
from torch_vi.tensors.scalars import has_values
from torch_vi.tensors.sharded import local

# Enough for full precision in `Ball.project_scaled` with a metric that spans 16 decades.
_NEWTON_STEPS = 24


@dataclass(frozen=True)
class Box(Constraint, kind="box"):
    """low ≤ u ≤ high. A bound is a number, possibly infinite, or a tensor that broadcasts to u.

    >>> Box(-1, 1).project(torch.tensor([-3.0, 0.5, 2.0])).tolist()
    [-1.0, 0.5, 1.0]
    """

    low: float | Tensor
    high: float | Tensor
    separable = True

    def __post_init__(self) -> None:
        self._check(low=_bound, high=_bound)
        low, high = (torch.as_tensor(b, dtype=torch.float64, device="cpu") for b in self._bounds)
        if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
            raise ValueError(
                f"the box from low={self.low} to high={self.high} is empty: "
                "low must not exceed high, and neither may be NaN"
            )

    def project(self, point: Tensor) -> Tensor:
        return point.clamp(*self._bounds_for(point))

    def check(self, parameter: Tensor) -> None:
        for bound in self._bounds:
            if isinstance(bound, Tensor) and not _broadcasts(bound.shape, parameter.shape):
                raise ValueError(
                    f"a bound of shape {tuple(bound.shape)} does not broadcast to the parameter's "
                    f"shape {tuple(parameter.shape)}. Give that parameter its own group and box"
                )

    @property
    def _bounds(self) -> tuple[float | Tensor, float | Tensor]:
        return self.low, self.high

    def _bounds_for(self, point: Tensor) -> list[Any]:
        """Two numbers or two tensors, as `clamp` needs them."""
        if isinstance(self.low, Tensor) or isinstance(self.high, Tensor):
            return [
                torch.as_tensor(b, dtype=point.dtype, device=point.device) for b in self._bounds
            ]
        return [self.low, self.high]


@dataclass(frozen=True)
class NonNegative(Constraint, kind="non-negative"):
    """u ≥ 0, as for Lagrange multipliers."""

    separable = True

    def project(self, point: Tensor) -> Tensor:
        return point.clamp_min(0)

    def _project_(self, points: list[Tensor], metrics: list[Tensor] | None) -> None:
        torch._foreach_clamp_min_(points, 0)


@dataclass(frozen=True)
class Ball(Constraint, kind="ball"):
    """‖u‖ ≤ radius, in the Euclidean norm over all entries of the tensor.

    >>> Ball(2.5).project(torch.tensor([3.0, 4.0])).tolist()
    [1.5, 2.0]
    """

    radius: float

    def __post_init__(self) -> None:
        self._check(radius=checks.positive)

    def project(self, point: Tensor) -> Tensor:
        shrink = (self.radius / vector_norm(point, dtype=widest(point))).clamp_max(1)
        nearest: Tensor = (point * shrink).to(point.dtype)
        return nearest

    def project_scaled(self, point: Tensor, metric: Tensor) -> Tensor:
        # The nearest point is u = point·metric/(metric + λ), for the least λ ≥ 0 that makes it
        # feasible. 1/‖u‖ is concave in λ, so from a lower bound Newton's method rises to that λ.
        if point.numel() == 0:
            return point.clone()
        target, metric = point.to(widest(point)), metric.to(widest(point))
        multiplier = (metric * (target.abs() / self.radius - 1)).amax().clamp_min(0)
        for _ in range(_NEWTON_STEPS):
            damped = metric + multiplier
            squares = (target * metric / damped).square()
            excess = (squares.sum().sqrt() / self.radius - 1).clamp_min(0)
            slope = (squares / damped).sum().clamp_min(torch.finfo(target.dtype).tiny)
            multiplier = multiplier + excess * squares.sum() / slope
        return self.project(target * (metric / (metric + multiplier))).to(point.dtype)

    def _project_(self, points: list[Tensor], metrics: list[Tensor] | None) -> None:
        ball.project_(points, self.radius, metrics)


@dataclass(frozen=True)
class LorentzCone(Constraint, kind="lorentz-cone"):
    """‖u[:-1]‖ ≤ u[-1], along the last dimension.

    >>> LorentzCone().project(torch.tensor([4.0, 0.0, 0.0])).tolist()
    [2.0, 0.0, 2.0]
    """

    def project(self, point: Tensor) -> Tensor:
        wide = point.to(widest(point))
        side, axis = wide[..., :-1], wide[..., -1:]
        radius = vector_norm(side, dim=-1, keepdim=True)
        height = ((radius + axis) / 2).clamp_min(0)
        shrink = torch.where(height < radius, height / radius, 1.0)
        return torch.cat([side * shrink, torch.maximum(axis, height)], dim=-1).to(point.dtype)

    def _project_(self, points: list[Tensor], metrics: list[Tensor] | None) -> None:
        foreach.copy_(points, by_rows(self.project, (points, 0.0)))

    def check(self, parameter: Tensor) -> None:
        _check_last_dimension(self, parameter)


@dataclass(frozen=True)
class Simplex(Constraint, kind="simplex"):
    """u ≥ 0 and Σu = total, along the last dimension: each row of a matrix is its own simplex.

    With `geometry="entropy"` a step multiplies u by exp(−γF) and normalizes it, which turns
    extragradient into mirror-prox. Lipschitz constants are then meant from the 1-norm to the
    maximum norm. No entry underflows to zero, so each can grow again.

    The Bregman distance between two points, Ω² at most, enters the methods' bounds, and under
    entropy it has no limit. With `shift=ν`, the entropy is that of u + ν·total/n for a row of n
    entries, which gives Ω² = total·(1 + ν/n)·log(1 + n/ν) for each row. That is (110) of Chen,
    Lan and Ouyang. A Lipschitz constant then grows by the factor 1 + ν.

    >>> Simplex().project(torch.tensor([1.0, 0.5, -1.0])).tolist()
    [0.75, 0.25, 0.0]
    """

    total: float = 1.0
    geometry: str = "euclidean"
    _: KW_ONLY
    shift: float = 0.0

    def __post_init__(self) -> None:
        self._check(total=checks.positive, shift=checks.non_negative)
        checks.choice("geometry", self.geometry, ("euclidean", "entropy"))
        if self.shift and self.geometry != "entropy":
            raise ValueError(
                "shift belongs to the entropy: add geometry='entropy', or leave it out"
            )

    def project(self, point: Tensor) -> Tensor:
        wide = point.to(at_least_single(point))
        wide = wide - wide.amax(-1, keepdim=True)  # so that a large offset cannot swallow `total`
        excess = wide.sort(-1, descending=True).values.cumsum(-1) - self.total
        sizes = torch.arange(1, point.shape[-1] + 1, device=point.device)
        level = (excess / sizes).amax(-1, keepdim=True)
        return (wide - level).clamp_min_(0).to(point.dtype)

    def project_scaled(self, point: Tensor, metric: Tensor) -> Tensor:
        wide, give = point.to(widest(point)), metric.to(widest(point)).reciprocal()
        order = (wide / give).argsort(-1, descending=True)
        excess = wide.gather(-1, order).cumsum(-1) - self.total
        level = (excess / give.gather(-1, order).cumsum(-1)).amax(-1, keepdim=True)
        return (wide - level * give).clamp_min_(0).to(point.dtype)

    def _project_(self, points: list[Tensor], metrics: list[Tensor] | None) -> None:
        if metrics is None:
            nearest = by_rows(self.project, (points, -math.inf))
        else:
            nearest = by_rows(self.project_scaled, (points, -math.inf), (metrics, 1.0))
        foreach.copy_(points, nearest)

    def check(self, parameter: Tensor) -> None:
        _check_last_dimension(self, parameter)
        values = local(parameter)
        if self.geometry == "entropy" and has_values(values) and (values < 0).any():
            raise ValueError(
                "the entropy geometry takes logarithms, but the parameter has a negative entry. "
                "Start on the simplex, for example at its centre"
            )

    @property
    def _geometry(self) -> Geometry:
        return Entropy(self.total, self.shift) if self.geometry == "entropy" else EUCLIDEAN


def _bound(name: str, value: Any) -> float | Tensor:
    if isinstance(value, Tensor):
        return value.detach().clone()
    if hasattr(value, "__len__") and not isinstance(value, str):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    return checks.real(name, value)


def _broadcasts(shape: torch.Size, onto: torch.Size) -> bool:
    sizes = zip(reversed(shape), reversed(onto), strict=False)
    return len(shape) <= len(onto) and all(size in (1, full) for size, full in sizes)


def _check_last_dimension(constraint: Constraint, parameter: Tensor) -> None:
    if parameter.ndim == 0 or parameter.shape[-1] == 0:
        raise ValueError(
            f"{type(constraint).__name__} lies along the last dimension, which needs at least one "
            f"entry, but the parameter has shape {tuple(parameter.shape)}"
        )
