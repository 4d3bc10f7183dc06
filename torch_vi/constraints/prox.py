"""The joint prox of a group's constraint and penalty, and the residual that it defines."""

import math
from collections.abc import Iterable
from itertools import repeat
from types import NoneType
from typing import Any

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.constraints.base import Constraint, Penalty
from torch_vi.constraints.geometry import EUCLIDEAN
from torch_vi.constraints.penalties import L1
from torch_vi.constraints.sets import Ball, Box, LorentzCone, NonNegative, Simplex
from torch_vi.tensors import Number, precision
from torch_vi.tensors.precision import widened

_BATCHED = frozenset({Ball, Box, LorentzCone, NonNegative, Simplex, L1, NoneType})
"""Not their subclasses, which may differ."""


class Prox:
    """point ↦ the u of the constraint's set that minimizes step·J(u) + ½‖u − point‖².

    Building one refuses a pair for which "the penalty's prox, then the projection" is not that u.
    `scaled` says that the norm will be Adam's diagonal metric.

    Attributes:
        only_clamps: whether it holds all entries between the same two numbers, and does no more.
    """

    __slots__ = ("_bounds", "constraint", "geometry", "is_euclidean", "only_clamps", "penalty")

    def __init__(self, constraint: Any, penalty: Any, *, scaled: bool = False) -> None:
        self.constraint: Constraint | None = constraint
        self.penalty: Penalty | None = penalty
        self.geometry = EUCLIDEAN
        self._bounds: dict[tuple[torch.dtype, torch.device], list[Any]] = {}  # copied there once
        if constraint is not None:
            checks.instance("constraint", constraint, Constraint, "vi.Box(-1, 1)")
            self.geometry = constraint._geometry
        self.is_euclidean = self.geometry is EUCLIDEAN
        if penalty is not None:
            checks.instance("penalty", penalty, Penalty, "vi.L1(0.1)")
            if type(penalty) is L1 and type(constraint) is Simplex:
                self.penalty = None  # the 1-norm is constant on a simplex
            elif constraint is not None:
                _check_pair(constraint, penalty)
        if scaled:
            self._check_scaled()
        self.only_clamps = not self.needs_metric and self.acts_by_rows(are_split=True)

    def __bool__(self) -> bool:
        return self.constraint is not None or self.penalty is not None

    @property
    def needs_metric(self) -> bool:
        return self.penalty is not None or not (self.constraint and self.constraint.separable)

    def acts_by_rows(self, *, are_split: bool) -> bool:
        """Whether the prox of some rows of a tensor, or of parts of rows, needs no others."""
        constraint = self.constraint
        if self.penalty is not None and type(self.penalty) is not L1:
            return False
        if type(constraint) is Box:
            return not any(isinstance(bound, Tensor) for bound in constraint._bounds)
        by_rows = type(constraint) in (Simplex, LorentzCone) and not are_split
        return by_rows or constraint is None or type(constraint) is NonNegative

    def __call__(self, point: Tensor, step: Number, metric: Tensor | None = None) -> Tensor:
        result = point
        if self.penalty is not None:
            result = self.penalty.prox(result, step if metric is None else step / metric)
            _check_result(self.penalty, result, point)
        if self.constraint is not None:
            if metric is None:
                result = self.constraint.project(result)
            else:
                result = self.constraint.project_scaled(result, metric)
            _check_result(self.constraint, result, point)
        return result

    def apply_(self, points: list[Tensor], step: Number, metrics: list[Tensor] | None) -> None:
        """Replace points of one dtype and device by their proxes. It may use the metrics up.

        For the library's sets and penalties, each operation serves all points.
        """
        constraint: Any = self.constraint
        penalty = self.penalty
        if not _BATCHED.issuperset((type(constraint), type(penalty))):
            for point, metric in zip(points, metrics or repeat(None), strict=False):
                point.copy_(self(point, step, metric))
            return
        if isinstance(penalty, L1):
            penalty._prox_(points, step, metrics)
        if isinstance(constraint, Box):
            if (kind := (points[0].dtype, points[0].device)) not in self._bounds:
                self._bounds[kind] = constraint._bounds_for(points[0])
            _clamp_(points, *self._bounds[kind])
        elif constraint is not None:
            constraint._project_(points, metrics)

    def residual(self, point: Tensor, field: Tensor) -> float:
        """‖z − prox(z − F)‖, which is ‖F‖ with no constraint, and zero exactly at a solution."""
        if not self:
            return precision.norm(field)
        point, like = widened(point.detach()), point  # in low precision, z − F would round F away
        target = point - widened(field)
        nearest = self.widely(target, like=like)
        # A prox moves two points no further apart, so what was rounded away bounds the error.
        lost = (
            0.0
            if nearest.dtype is target.dtype
            else precision.norm(target - target.to(nearest.dtype))
        )
        return precision.norm(point - widened(nearest)) + lost

    def widely(self, point: Tensor, step: Number = 1.0, *, like: Tensor) -> Tensor:
        """The prox of a float64 point. A user's own set may only take the type of `like`."""
        try:
            return self(point, step)
        except (RuntimeError, TypeError):
            if like.dtype is point.dtype:
                raise
            return self(point.to(like.dtype).to(like.device), step)

    def _check_scaled(self) -> None:
        way_out = "Give this group base='sgd'"
        if not self.is_euclidean:
            raise ValueError(
                f"Adam and {self.constraint} each bring their own geometry, and a step can be "
                f"taken in only one. {way_out}, or use the Euclidean geometry"
            )
        if self.constraint is not None and not (
            self.constraint.separable or _has_scaled_projection(type(self.constraint))
        ):
            raise ValueError(
                f"{type(self.constraint).__name__} has no projection in Adam's metric, and the "
                f"Euclidean one would lead to a wrong point. {way_out}, or define project_scaled"
            )
        if self.penalty is not None and not self.penalty.separable:
            raise ValueError(
                f"{type(self.penalty).__name__} is not separable, so it has no prox in Adam's "
                f"metric. {way_out}"
            )


def joint_residual(rows: Iterable[tuple[Prox, Tensor, Tensor]]) -> float:
    """The residual over several parameters, each given with its prox and its part of F."""
    return math.hypot(*(prox.residual(point, field) for prox, point, field in rows))


def _clamp_(points: list[Tensor], low: Any, high: Any) -> None:
    if len(points) == 1:  # in one pass
        points[0].clamp_(low, high)
        return
    if isinstance(low, Tensor):
        low, high = [low] * len(points), [high] * len(points)
    torch._foreach_clamp_min_(points, low)
    torch._foreach_clamp_max_(points, high)


def _has_scaled_projection(kind: type[Constraint]) -> bool:
    """Whether the class that last defined the set also defined its scaled projection."""
    owner = next(c for c in kind.__mro__ if {"project", "project_scaled"} & vars(c).keys())
    return "project_scaled" in vars(owner)


def _check_pair(constraint: Constraint, penalty: Penalty) -> None:
    entry_by_entry = constraint.separable and penalty.separable
    if not (entry_by_entry or (type(penalty) is L1 and type(constraint) is Ball)):
        raise ValueError(
            f"{type(penalty).__name__} together with {type(constraint).__name__} has no exact prox "
            "here. Drop one, or write their joint prox as a subclass of vi.Penalty"
        )


def _check_result(owner: Constraint | Penalty, result: Any, point: Tensor) -> None:
    if not isinstance(result, Tensor) or result.shape != point.shape:
        raise TypeError(
            f"{type(owner).__name__} must return a tensor of the point's shape "
            f"{tuple(point.shape)}, but returned {getattr(result, 'shape', result)}"
        )
