"""`batched=True`: many independent problems along the first dimension of one game."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.constraints import Constraint, LorentzCone, Simplex
from torch_vi.constraints.prox import Prox
from torch_vi.games.base import Game
from torch_vi.tensors.precision import widened


class Batchable(Game):
    """A game of the user's functions, which may compute one problem or a batch."""

    _has_jacobian = _has_data_graph = True

    def __init__(self, groups: Iterable[dict[str, Any]], *, batched: bool) -> None:
        super().__init__(groups)
        self._batch_shape = batch_shape(self._variables(), batched=batched)
        for group in self._groups:
            if batched and "constraint" in group:
                group["constraint"] = _for_each_problem(group["constraint"], group["params"])
                for variable in group["params"]:
                    group["constraint"].check(variable)

    def residual(self) -> float:
        """As `Game.residual`. Of a batch, it is the worst problem's."""
        return float(self._residuals().max()) if self._batch_shape else super().residual()

    def _residuals(self) -> Tensor:
        if not self._batch_shape:
            return super()._residuals()
        with self._borrowed_gradients(), torch.enable_grad():
            is_defined = self._is_defined(self())
            moves = [_move(*row).reshape(len(is_defined), -1).cpu() for row in self._parts()]
        residuals: Tensor = torch.linalg.vector_norm(torch.cat(moves, 1), dim=1)
        return residuals.where(is_defined | residuals.isnan(), torch.inf)

    def _loss(self, name: str, value: Any) -> Tensor:
        """The checked value of a user's loss: a scalar, or one number for each problem."""
        if torch.is_inference_mode_enabled():
            raise RuntimeError(
                f"a {type(self).__name__} takes the gradients of its losses, which "
                "torch.inference_mode() forbids. Use torch.no_grad(), or in Lightning "
                "Trainer(inference_mode=False)"
            )
        shape, shown = self._batch_shape, getattr(value, "shape", value)
        if shape and not (isinstance(value, Tensor) and shown[:1] == shape == (value.numel(),)):
            raise TypeError(
                f"with batched=True, {name} must return one number for each of the {shape[0]} "
                f"problems, but returned {shown}. Sum over all dimensions but the first"
            )
        if not isinstance(value, Tensor) or (not shape and value.numel() != 1):
            raise TypeError(
                f"{name} must return a scalar tensor, but returned {shown}. For one number for "
                "each of several problems, give batched=True"
            )
        return value.reshape(shape)


def batch_shape(variables: list[Tensor], *, batched: bool) -> tuple[int, ...]:
    """(B,) for a batch of B problems, and () for a single one."""
    if not checks.flag("batched", batched):
        return ()
    shapes = [tuple(variable.shape) for variable in variables]
    if len({shape[:1] for shape in shapes}) > 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            "with batched=True, the first dimension of every variable counts the problems, but the "
            f"variables have the shapes {shapes}. Give each problem a row of its own in each"
        )
    return shapes[0][:1]


@dataclass(frozen=True)
class EachProblem(Constraint):
    """A set of whole tensors, such as a ball, for each problem's part of a tensor by itself."""

    constraint: Constraint

    def project(self, point: Tensor) -> Tensor:
        return _by_rows(self.constraint.project, point)

    def project_scaled(self, point: Tensor, metric: Tensor) -> Tensor:
        return _by_rows(self.constraint.project_scaled, point, metric)

    def check(self, parameter: Tensor) -> None:
        self.constraint.check(parameter[0])


def _for_each_problem(constraint: Constraint, variables: list[Tensor]) -> Constraint:
    if not isinstance(constraint, Simplex | LorentzCone):
        return constraint if constraint.separable else EachProblem(constraint)
    if any(variable.ndim < 2 for variable in variables):
        raise ValueError(
            f"a {type(constraint).__name__} lies along the last dimension, and with batched=True "
            "the first one counts the problems. Give the variable the shape (problems, entries)"
        )
    return constraint


def _by_rows(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    try:
        result: Tensor = torch.vmap(function)(*tensors)
    except RuntimeError:  # vmap follows neither NumPy nor a branch on a value
        result = torch.stack([*map(function, *tensors)])
    return result


def _move(prox: Prox, variable: Tensor, field: Tensor) -> Tensor:
    """z − prox(z − F), in float64."""
    if not prox:
        return widened(field)
    point = widened(variable.detach())
    return point - widened(prox.widely(point - widened(field), like=variable))
