"""A matrix game as one epoch sees it: in float32, yet as accurate as float64.

An epoch starts from the exact products Ay and Aᵀx. Within it, only their *changes* are computed
from a float32 copy of A, so the rounding error shrinks with the distance that is left to go.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi.games.payoffs import Payoffs
from torch_vi.games.problem import MatrixProblem
from torch_vi.solver.effort import Effort
from torch_vi.solver.matrix.scaling import StepScales

_CONTENDER = 30
"""A strategy that is unused, and worse than the best by this many gaps, sits the epoch out."""


class Assessment(NamedTuple):
    strategies: list[Tensor]
    gap: float
    """Of the whole game, in units of its spread."""
    misses_a_strategy: bool
    """Whether most of that gap is due to one that sits out."""
    length: float
    """The last step's squared length, in the norm of the step sizes."""
    coupling: float
    """The part of `length` that A cancels. If that is more than all, the step was too long."""


class LocalGame:
    """An epoch that starts at the game's present point z₀.

    It takes Chambolle and Pock's step T, reflects it, and draws it back toward the start:

        x' = P_x(τF_x(y))
        y' = P_y(σF_y(2x' − x))
        z⁺ = (1 − β)(2z' − z) + βz₀    β = 1/(k + 2)

    If τσ‖A‖² ≤ 1, then ‖z − T(z)‖ falls like 1/k, and with restarts linearly. The answer is z'.
    See Lu and Yang (2024), *Restarted Halpern PDHG for linear programming*.

    Args:
        payoffs: the game's matrix, normalized.
        caution: the step size is this much below the longest stable one.
        weight: the row player takes steps this much longer, and the other this much shorter.
    """

    def __init__(
        self,
        problem: MatrixProblem,
        payoffs: Payoffs,
        steps: StepScales,
        effort: Effort,
        *,
        caution: float,
        weight: float,
    ) -> None:
        effort.spend()
        self._effort, self._whole, self._start = effort, payoffs, problem.save()
        losses, gains = (
            p / (problem.payoffs.spread or 1.0)
            for p in problem.payoffs.exact_products(*self._start)
        )
        self._gap = gap = float(gains.max() - losses.min())
        # Regrets are small for the strategies in play, so no digits go to an offset.
        self._regrets = losses - losses.min(), gains.max() - gains
        keep = [
            (p > 0) | (r <= _CONTENDER * gap)
            for p, r in zip(self._start, self._regrets, strict=True)
        ]
        self._part = payoffs.restricted(*keep) or payoffs
        self._keep = keep if self._part is not payoffs else [torch.ones_like(k) for k in keep]

        # Where nothing interacts, a step that crosses the simplex many times is long enough.
        step = 1 / (caution * max(steps.norm, 1e-6 * gap, 1e-30))
        self._x, self._y = (
            _Side(point[k], regrets[k], scales[k], size)
            for point, regrets, scales, size, k in zip(
                self._start, self._regrets, (steps.rows, steps.columns),
                (step * weight, step / weight), self._keep, strict=True,
            )
        )  # fmt: skip
        self.iteration = 0

    def advance(self, iterations: int) -> None:
        x, y = self._x, self._y
        for _ in range(iterations):
            self._effort.spend()
            reflected_x = x.step(self._part.times(y.point - y.start))
            reflected_y = y.step(-self._part.transposed_times(reflected_x - x.start))
            pull = 1 / (self.iteration + 2)
            x.point, y.point = reflected_x.lerp_(x.start, pull), reflected_y.lerp_(y.start, pull)
            self.iteration += 1

    def assess(self) -> Assessment:
        self._effort.spend(1.5)
        strategies, moves, length = [], [], 0.0
        for side, start, keep in zip((self._x, self._y), self._start, self._keep, strict=True):
            strategies.append(torch.zeros_like(start).masked_scatter_(keep, side.answer))
            moves.append(side.answer - side.before)
            length += float(moves[-1] @ (moves[-1] / side.scales)) / side.step_size
        dx, dy = (now - start for now, start in zip(strategies, self._start, strict=True))
        rows = self._regrets[0] + self._whole.times(dy)
        columns = self._regrets[1] - self._whole.transposed_times(dx)
        gap = self._gap - float(rows.min() + columns.min())
        among_kept = self._gap - float(rows[self._keep[0]].min() + columns[self._keep[1]].min())
        return Assessment(
            [strategy / strategy.sum() for strategy in strategies],
            gap,
            gap > 2 * abs(among_kept),
            length,
            float(2 * moves[0] @ self._part.times(moves[1])),
        )


class _Side:
    """One player's part of an epoch. Each entry of its gradient is scaled by its own step size."""

    def __init__(self, start: Tensor, regrets: Tensor, scales: Tensor, step_size: float) -> None:
        self.start = self.point = self.before = self.answer = start
        self.scales, self.step_size = scales, step_size
        self._regrets, self._level = regrets, 0.0

    def step(self, change: Tensor) -> Tensor:
        """From the change of the gradient since the start, to the reflected point 2z' − z."""
        moved = self.point.addcmul(self.scales, self._regrets + change, value=-self.step_size)
        self.before, self.answer = self.point, self._project(moved)
        return self.answer.lerp(self.before, -1.0)

    def _project(self, point: Tensor) -> Tensor:
        """Onto the simplex in the metric of the scales, which gives (point − level·scales)₊.

        From the last level, Newton's method mostly finds the next in one step, faster than a sort.
        """
        last_slope = None
        for _ in range(len(point) + 3):  # from the second step on, the support only shrinks
            nearest = torch.add(point, self.scales, alpha=-self._level).relu_()
            slope = nearest.sign().dot(self.scales).item()
            if slope == last_slope:
                break
            if slope:
                self._level += (nearest.sum().item() - 1) / slope
            else:
                self._level = float(((point - 1) / self.scales).max())
            last_slope = slope or None
        return nearest
