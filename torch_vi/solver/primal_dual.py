"""The method behind `solve` for matrix games. It is private, since it needs a bilinear F."""

from collections.abc import Sequence

from torch_vi.optim.iterate import Iterate
from torch_vi.optim.method import ANCHOR, Method, Phase
from torch_vi.optim.operator import Closure, Operator
from torch_vi.optim.options import Params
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
    _slots = (ANCHOR, "feasible")
    _points = ("start",)

    def __init__(self, groups: Params) -> None:
        super().__init__(groups, {})

    @property
    def active_blocks(self) -> tuple[int, ...]:
        return (self.phase,)

    def repeat(self, closure: Closure, count: int) -> None:
        """As so many calls of `step`, without their overhead. An error ends the optimizer's use."""
        with self._stepping() as z:
            operator = Operator(z, self._run, closure, None, None, self._is_idle)
            for _ in range(count):
                self._iterate(z, operator)

    def _phases(self) -> Sequence[Phase]:
        return self._first_player, self._second_player

    def _first_player(self, z: Iterate, field: Vector) -> None:
        self._reflected_move(z, field.only({0}))

    def _second_player(self, z: Iterate, field: Vector) -> None:
        self._reflected_move(z, field.only({1}))
        z.point.lerp_(z["start"], 1 / (self._run.age + 2))

    def _reflected_move(self, z: Iterate, field: Vector) -> None:
        z.move(field, z.lr)
        moved = z.point.on(field)
        z["feasible"].copy_(moved)
        moved.lerp_(z[ANCHOR], -1.0)

    def _last(self, z: Iterate) -> Vector:
        return z["feasible"]
