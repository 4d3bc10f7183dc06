"""Matrix games: restarted primal-dual steps, with float32 products that reach float64's accuracy.

Each epoch starts from the exact products Ay and Aᵀx. Within it, only their *changes* are computed
from a float32 copy of A, so the rounding error shrinks with the distance that is left to go.
"""

import math
from collections.abc import Generator

import torch
from torch import Tensor

from torch_vi.constraints import Constraint, Simplex
from torch_vi.games import MatrixGame
from torch_vi.solver.effort import Effort
from torch_vi.solver.general import Epoch
from torch_vi.solver.primal_dual import HalpernPrimalDual
from torch_vi.solver.scaling import Scaling, Steps

_CHECK_EVERY = 25
_SAFETY = 0.95
_CAUTION = 1.3
"""By this factor the step size shrinks after an unstable epoch, and recovers after a good one."""


def search(game: MatrixGame, effort: Effort) -> Generator[float, None, None]:
    effort.spend()
    yield game.gap()
    for variable in (game.x, game.y):
        variable.data.copy_(Simplex().project(variable.detach()))
    local = _LocalGame(game, effort)
    scaling, in_play = Scaling(local.payoffs), _supports(game)
    weight, caution, iterations = 1.0, 1.0, 0
    while True:
        start = game._save()
        steps = scaling.fit(*in_play)
        effort.spend(scaling.products)
        first_gap = local.begin(steps)
        # Where nothing interacts, a step that crosses the simplex many times is long enough.
        step = _SAFETY / (caution * max(steps.norm, 1e-6 * first_gap, 1e-30))
        opt = local.optimizer(step * weight, step / weight)

        epoch, first_length, is_stable = None, math.inf, True
        while is_stable:
            for _ in range(_CHECK_EVERY if epoch else 1):
                opt.step(local)
            length, coupling, gap = local.assess()
            game._restore([strategy / strategy.sum() for strategy in local.answer()])
            yield gap * local.unit
            in_play = [torch.maximum(*pair) for pair in zip(in_play, _supports(game), strict=True)]
            first_length = length if epoch is None else first_length
            is_stable = abs(coupling) <= length <= 16 * first_length
            error = math.sqrt(max(0.0, length - coupling))  # ‖z − T(z)‖, in the method's own norm
            if epoch is None:
                epoch = Epoch(iterations, error)
            elif epoch.is_over(iterations + opt.iteration, error):
                break
        iterations += opt.iteration

        if is_stable:
            caution = max(1.0, caution / _CAUTION)
            weight = _rebalanced(weight, start, game._save(), steps)
            in_play = [((a > 0) | (b > 0)).to(a) for a, b in zip(start, game._save(), strict=True)]
        else:  # strategies came into play that the step size did not allow for
            caution *= _CAUTION
            game._restore(start)


def _supports(game: MatrixGame) -> list[Tensor]:
    return [(variable > 0).to(variable) for variable in (game.x, game.y)]


def _rebalanced(weight: float, start: list[Tensor], end: list[Tensor], steps: Steps) -> float:
    """The player that has further to go gets the longer steps."""
    moves = zip(start, end, (steps.rows, steps.columns), strict=True)
    x, y = (float(((b - a) / scales.sqrt()).norm()) for a, b, scales in moves)
    return min(1e4, max(1e-4, float(weight**0.75 * (x / y) ** 0.25))) if x and y else weight


class _ScaledSimplex(Constraint):
    def __init__(self, scales: Tensor) -> None:
        self._metric = None if bool((scales == 1).all()) else 1 / scales

    def project(self, point: Tensor) -> Tensor:
        if self._metric is None:
            return _SIMPLEX.project(point)
        return _SIMPLEX.project_scaled(point, self._metric)


_SIMPLEX = Simplex()


class _LocalGame:
    """The game near an epoch's start, in units of `unit`, with each gradient entry scaled."""

    def __init__(self, game: MatrixGame, effort: Effort) -> None:
        self.payoffs, self.unit = game._payoffs.normalized(), game._payoffs.spread or 1.0
        self._game, self._effort = game, effort

    def begin(self, steps: Steps) -> float:
        """Start at the game's point, and return the gap there."""
        self._effort.spend()
        self._steps, (self._x0, self._y0) = steps, self._game._save()
        self._x, self._y = self._game._save()
        losses, gains = self._game._payoffs.exact_products(self._x0, self._y0)
        # Each player's regrets: small for the strategies in play, so no digits go to an offset.
        self._losses = (losses - losses.min()) / self.unit
        self._gains = (gains - gains.max()) / self.unit
        self._gap = float(gains.max() - losses.min()) / self.unit
        return self._gap

    def optimizer(self, row_step: float, column_step: float) -> HalpernPrimalDual:
        rows, columns = (_ScaledSimplex(scales) for scales in self._steps[:2])
        self._opt = HalpernPrimalDual(
            [
                {"params": [self._x], "lr": row_step, "constraint": rows},
                {"params": [self._y], "lr": column_step, "constraint": columns, "maximize": True},
            ]
        )
        return self._opt

    def __call__(self) -> None:
        self._effort.spend(0.5)
        if self._opt.phase == 0:
            self._x.grad = self._row_losses(self._y).mul_(self._steps.rows)
        else:
            self._y.grad = self._column_gains(self._x).mul_(self._steps.columns)

    def answer(self) -> list[Tensor]:
        return [self._opt.state[variable]["feasible"] for variable in (self._x, self._y)]

    def assess(self) -> tuple[float, float, float]:
        """The last step's squared length, the part of that which A cancels, and the new gap."""
        self._effort.spend(1.5)
        x, y = self.answer()
        dx, dy = x - self._opt.state[self._x]["anchor"], y - self._opt.state[self._y]["anchor"]
        row_step, column_step = (group["lr"] for group in self._opt.param_groups)
        length = (
            dx @ (dx / self._steps.rows) / row_step + dy @ (dy / self._steps.columns) / column_step
        )
        gap = self._gap + float(self._column_gains(x).max() - self._row_losses(y).min())
        return float(length), float(2 * dx @ self.payoffs.times(dy)), gap

    def _row_losses(self, y: Tensor) -> Tensor:
        return self.payoffs.times(y - self._y0).add_(self._losses)

    def _column_gains(self, x: Tensor) -> Tensor:
        return self.payoffs.transposed_times(x - self._x0).add_(self._gains)
