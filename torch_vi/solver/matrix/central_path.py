"""Interior-point steps for a batch of matrix games, by Mehrotra's predictor and corrector.

Once a game is shifted to a positive value, its strategies are multiples of the x and y with

    x ≥ 0,  s = 1 − Aᵀx ≥ 0,    y ≥ 0,  r = Ay − 1 ≥ 0,    x·r = y·s = 0.

Each step solves one system of the size of the smaller side. Unlike first-order steps, their number
hardly depends on the conditioning.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_vi.tensors.precision import widened

_TO_BOUNDARY = 0.995
_JITTER = 1e-15  # on the diagonal. It keeps the system definite where strategies repeat


class Candidates(NamedTuple):
    """Strategies for each game, and their gaps."""

    x: Tensor
    y: Tensor
    gaps: Tensor


class CentralPath:
    """The iterates for games of shape (B, m, n), in float64.

    Args:
        is_careful: solve for both sides at once. That is slower, but keeps twice the digits.
    """

    def __init__(self, A: Tensor, *, is_careful: bool = False) -> None:
        self._solver = _whole_system if is_careful else _smaller_side
        self._is_turned = A.shape[1] > A.shape[2]
        A = -A.mT if self._is_turned else A
        low, width = A.amin(1).amax(1), width_of(A)
        shifted = (A - low[:, None, None]).div_(width[:, None, None]).add_(1).contiguous()
        (count, m, n), self._m = A.shape, A.shape[1]
        # The rows are (x, s) and (r, y), so that complementary entries stand above each other.
        point = A.new_ones(count, 2, m + n)
        point[:, 0, :m], point[:, 1, m:] = 1 / m, 1 / n
        self._hold(shifted, point, width)

    def keep(self, chosen: Tensor) -> None:
        """Go on with these of the present games."""
        self._hold(*(t[chosen] for t in (self._A, self._point, self._width)))

    def step(self) -> Tensor:
        """Take one, and estimate each game's gap. It is NaN where the step has failed."""
        A, point = self._A, self._point
        weights = self._duals / self._primals
        lacks_s = torch.baddbmm(1 - self._s, self._x, A, alpha=-1)
        lacks_r = torch.baddbmm(self._r + 1, self._y, A.mT, alpha=-1)
        solve, failures = self._solver(A, weights, lacks_s, lacks_r)

        def direction(target: Tensor) -> tuple[Tensor, Tensor]:
            """The step with d(r, y) = target − weights·d(x, s), and how far it overshoots 0."""
            primal = solve(target)
            move = torch.cat([primal, target.addcmul(weights, primal, value=-1)], 1)
            return move, (move / point).amin(2, keepdim=True).neg_()

        move, overshoot = direction(-self._duals)
        total = _products(point)
        predicted = _products(point.addcdiv(move, overshoot.clamp_min_(1)))
        mean = (predicted / total).pow_(3).mul_(total / point.shape[2])
        target = mean.addcmul(move[:, :1], move[:, 1:], value=-1).div_(self._primals)
        move, overshoot = direction(target.sub_(self._duals))
        point.addcdiv_(move, overshoot.div_(_TO_BOUNDARY).clamp_min_(1))
        return (_products(point).view(-1) * self._width).masked_fill_(failures > 0, torch.nan)

    def has_digits_left(self, estimates: Tensor) -> Tensor:
        return estimates > 1e-19 * self._width

    def candidates(self, aim: float) -> Candidates:
        """The present strategies, without those on their way to 0 if the gap allows that."""
        is_used = self._primals > self._duals
        x = torch.cat([self._x * is_used[..., : self._m], self._x], 1)
        y = torch.cat([self._y * ~is_used[..., self._m :], self._y], 1)
        x, y = x / x.sum(2, keepdim=True), y / y.sum(2, keepdim=True)
        gaps = (x @ self._A).amax(2) - (y @ self._A.mT).amin(2)
        gaps = gaps.mul_(self._width[:, None]).nan_to_num_(torch.inf, torch.inf)
        better = (gaps[:, 0] > gaps[:, 1].clamp_min(aim)).long()
        rows = torch.arange(len(gaps), device=gaps.device)
        x, y = x[rows, better], y[rows, better]
        return Candidates(*((y, x) if self._is_turned else (x, y)), gaps[rows, better])

    def _hold(self, A: Tensor, point: Tensor, width: Tensor) -> None:
        self._A, self._point, self._width = A, point, width
        self._primals, self._duals = point.split(1, 1)
        self._x, self._s = self._primals.tensor_split([self._m], 2)
        self._r, self._y = self._duals.tensor_split([self._m], 2)


def width_of(A: Tensor) -> Tensor:
    """For each game, the size of the differences between payoffs that matter.

    It is the distance between what the players can secure by pure strategies, which a huge payoff
    that nobody would risk does not change. If that is 0, it is the spread of the entries, or 1.
    """
    low, high = widened(A.amin(-2).amax(-1)), widened(A.amax(-1).amin(-1))
    spread = widened(A.amax((-2, -1))) - widened(A.amin((-2, -1)))
    return torch.where(high > low, high - low, spread + (spread == 0))


_Solver: TypeAlias = tuple[Callable[[Tensor], Tensor], Tensor]
"""What gives d(x, s) for a target, and a positive number for each game where that is impossible."""


def _smaller_side(A: Tensor, weights: Tensor, lacks_s: Tensor, lacks_r: Tensor) -> _Solver:
    m = A.shape[1]
    system = torch.bmm(A * weights[..., m:], A.mT)
    system.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER).add_(weights[:, 0, :m])
    factor, failures = torch.linalg.cholesky_ex(system)
    shift = weights[..., m:] * lacks_s

    def solve(target: Tensor) -> Tensor:
        right = torch.baddbmm(lacks_r + target[..., :m], shift - target[..., m:], A.mT)
        half = torch.linalg.solve_triangular(factor.mT, right, upper=True, left=False)
        dx = torch.linalg.solve_triangular(factor, half, upper=False, left=False)
        return torch.cat([dx, torch.baddbmm(lacks_s, dx, A, alpha=-1)], 2)

    return solve, failures


def _whole_system(A: Tensor, weights: Tensor, lacks_s: Tensor, lacks_r: Tensor) -> _Solver:
    m, inverse = A.shape[1], 1 / weights[..., A.shape[1] :]
    diagonal = torch.cat([weights[..., :m], inverse], 2)
    system = diagonal[:, 0].diag_embed()
    system[:, :m, m:], system[:, m:, :m] = A, -A.mT
    scales = (1 + diagonal).rsqrt()  # the weights soon span thirty powers of ten
    *factors, failures = torch.linalg.lu_factor_ex(system.mul_(scales).mul_(scales.mT))

    def solve(target: Tensor) -> Tensor:
        right = torch.cat([target[..., :m] + lacks_r, target[..., m:] * inverse - lacks_s], 2)
        step = torch.linalg.lu_solve(*factors, (scales * right).mT).mT * scales
        return torch.cat([step[..., :m], (target[..., m:] - step[..., m:]) * inverse], 2)

    return solve, failures


def _products(point: Tensor) -> Tensor:
    """x·r + s·y for each game."""
    return (point[:, :1] * point[:, 1:]).sum(2, keepdim=True)
