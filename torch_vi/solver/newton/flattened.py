"""A game as one vector z, with F's Jacobian and the derivative of the projection."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torch_vi.constraints.prox import Prox
from torch_vi.games import Game
from torch_vi.solver.effort import Effort
from torch_vi.solver.gradients.graphs import Graph
from torch_vi.tensors.precision import widened

MOST_VARIABLES = 4000
"""Up to which a Jacobian is formed. It then takes 128 MB."""


class Flattened:
    """Vectors are in float64, and cover the variables that are not frozen.

    Attributes:
        eps: the rounding of the game's own arithmetic.
    """

    def __init__(self, game: Game, effort: Effort) -> None:
        self.game, self._effort = game, effort
        rows = [(v, g) for g in game._groups for v in g["params"] if v.requires_grad]
        self.variables = [variable for variable, _ in rows]
        self.groups = [group for _, group in rows]
        self.proxes = [Prox(group.get("constraint"), group.get("penalty")) for group in self.groups]
        self.sizes = [variable.numel() for variable in self.variables]
        self.eps = max(torch.finfo(variable.dtype).eps for variable in self.variables)

    @classmethod
    def if_small(cls, game: Game, effort: Effort) -> Self | None:
        size = sum(variable.numel() for variable in game._variables() if variable.requires_grad)
        return cls(game, effort) if game._has_jacobian and 0 < size <= MOST_VARIABLES else None

    def point(self) -> Tensor:
        return self.join([variable.detach() for variable in self.variables])

    def join(self, tensors: list[Tensor]) -> Tensor:
        return torch.cat([widened(tensor).reshape(-1) for tensor in tensors])

    def split(self, vector: Tensor) -> list[Tensor]:
        return [*map(Tensor.view_as, vector.split(self.sizes), self.variables)]

    @torch.no_grad()
    def move_to(self, z: Tensor) -> None:
        for variable, values in zip(self.variables, self.split(z), strict=True):
            variable.copy_(values)

    def field_at(self, z: Tensor) -> Tensor:
        """It leaves the game at z."""
        self.move_to(z)
        self._effort.counted(self.game)()
        return self.join(
            [
                torch.zeros_like(v) if v.grad is None else -v.grad if g.get("maximize") else v.grad
                for v, g in zip(self.variables, self.groups, strict=True)
            ]
        )

    @torch.enable_grad()
    def graph_of_field(self) -> Tensor:
        """F at the game's present point, as a function of the variables and of all else."""
        return self.join(self.game._differentiable_field(self.variables))

    def jacobian(self) -> Tensor:
        """At the game's present point. It counts as one call."""
        self._effort.spend()
        known = self.game._known_jacobian()
        return (
            Graph(self.graph_of_field(), self.variables).jacobian()
            if known is None
            else widened(known)
        )

    def project(self, point: Tensor) -> Tensor:
        rows = zip(self.proxes, self.split(point), self.variables, strict=True)
        return self.join([prox.widely(part, like=variable) for prox, part, variable in rows])

    def residual(self, z: Tensor, field: Tensor) -> float:
        return float((z - self.project(z - field)).norm())

    @torch.enable_grad()
    def projection_slope(self, point: Tensor) -> Callable[[Tensor], Tensor]:
        """What multiplies each row of a matrix by the projection's Jacobian, which is symmetric."""
        if not any(self.proxes):
            return lambda rows: rows
        point = (point.detach() + 1e-100).requires_grad_()  # a norm has no derivative at 0
        return Graph(self.project(point), [point]).products
