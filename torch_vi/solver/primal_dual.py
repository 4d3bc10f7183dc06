"""The method behind `solve` for matrix games. It is private, since it needs a bilinear F."""

from collections.abc import Sequence

import torch

from torch_vi.optim._core.closures import Closure, Closures
from torch_vi.optim._core.method import Method, Phase
from torch_vi.optim._core.options import Params
from torch_vi.optim._core.point import Point
from torch_vi.optim._core.state import ANCHOR
from torch_vi.tensors import Vector


class HalpernPrimalDual(Method):
    """Chambolle and Pock's step T, reflected, and drawn back toward the start z₀.

        x' = P_x(τF_x(y))
        y' = P_y(σF_y(2x' − x))
        z⁺ = (1 − β)(2z' − z) + βz₀    β = 1/(k + 2)

    If τσ‖A‖² ≤ 1, then ‖z − T(z)‖ falls like 1/k, and with restarts linearly. The answer is z'.
    Each call needs one player's gradient, so an iteration costs one evaluation of F.

    Lu and Yang (2024), *Restarted Halpern PDHG for linear programming*.
    """

    _family = "halpern-primal-dual"
    _points = (ANCHOR, "feasible", "start")

    def __init__(self, groups: Params) -> None:
        super().__init__(groups, {})

    @property
    def active_blocks(self) -> tuple[int, ...]:
        return (self.phase,)

    def repeat(self, closure: Closure, count: int) -> None:
        """As so many calls of `step`, without their overhead. An error ends the optimizer's use."""
        z = self._open()
        closures = Closures(z, closure)
        with torch.no_grad():
            for _ in range(2 * count):
                self._advance(z, closures.field())
        z.edits.note(z)

    def _phases(self) -> Sequence[Phase]:
        return self._first_player, self._second_player

    def _first_player(self, z: Point, field: Vector) -> None:
        z.remember()
        self._reflected_move(z, field.only({0}))

    def _second_player(self, z: Point, field: Vector) -> None:
        self._reflected_move(z, field.only({1}))
        z.params.lerp_(z["start"], 1 / (z.progress.age + 2))

    def _reflected_move(self, z: Point, field: Vector) -> None:
        z.move(field, z.lr)
        moved = z.params.on(field)
        z["feasible"].copy_(moved)
        moved.lerp_(z.anchor, -1.0)

    def _last(self, z: Point) -> Vector:
        return z["feasible"]
