"""The last resort for a badly conditioned matrix game: Newton steps among its best strategies.

First-order steps need time in proportion to the conditioning, and these do not. They cost the cube
of the size, so they take only a few hundred strategies for each player.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_vi.games import MatrixGame

_MOST_STRATEGIES = 600
_MOST_STEPS = 80


def candidates(game: MatrixGame) -> Iterator[list[Tensor]]:
    """Ever better strategies, unless the game's present ones use too many options."""
    strategies = game._save()
    losses, gains = game._payoffs.exact_products(*strategies)
    if any((strategy > 0).sum() > _MOST_STRATEGIES for strategy in strategies):
        return
    rows, columns = (
        regrets.masked_fill(strategy > 0, -torch.inf).argsort()[:_MOST_STRATEGIES]
        for regrets, strategy in zip((losses, -gains), strategies, strict=True)
    )
    for x, y in _central_path(game._payoffs.exact_block(rows, columns)):
        yield [
            torch.zeros_like(whole).index_copy_(0, indices, part / part.sum())
            for whole, indices, part in zip(strategies, (rows, columns), (x, y), strict=True)
        ]


def _central_path(A: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Mehrotra's predictor and corrector for z ≥ 0, regret = F(z) − values ≥ 0, z·regret → 0."""
    (m, n), size = A.shape, sum(A.shape)
    # F(z) − values and the two sums of z, as one linear map of (z, values).
    linear = A.new_zeros(size + 2, size + 2)
    linear[:m, m:size], linear[:m, size], linear[m:size, size + 1] = A, -1, -1
    linear -= linear.T.clone()
    point = torch.cat([A.new_full((m,), 1 / m), A.new_full((n,), 1 / n), A.new_full((2,), -2.0)])
    z, regret = point[:size], (linear @ point)[:size]

    for _ in range(_MOST_STEPS):
        error = linear @ point - torch.cat([regret, A.new_ones(2)])
        system = _NewtonSystem(linear, z, regret, error)
        dz, dregret = system.solve(-z * regret)
        reach = _reach(z, dz[:size], regret, dregret)
        gap, predicted = z @ regret, (z + reach * dz[:size]) @ (regret + reach * dregret)
        target = (predicted / gap) ** 3 * gap / size
        dz, dregret = system.solve(target - z * regret - dz[:size] * dregret)
        reach = 0.99 * _reach(z, dz[:size], regret, dregret)
        if not (dz.isfinite().all() and gap > 1e-17):
            return
        point += reach * dz
        regret = regret + reach * dregret
        yield z.split([m, n])


class _NewtonSystem:
    def __init__(self, linear: Tensor, z: Tensor, regret: Tensor, error: Tensor) -> None:
        self._z, self._regret, self._error = z, regret, error
        weights = torch.cat([regret / z, z.new_zeros(2)])
        self._scales = (1 + weights).rsqrt()  # the weights soon span thirty decades
        matrix = self._scales[:, None] * (linear + weights.diag()) * self._scales
        self._factors = torch.linalg.lu_factor_ex(matrix)[:2]

    def solve(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """The steps of the point and the regrets that change each z·regret by this much."""
        right = torch.cat([change / self._z, change.new_zeros(2)]) - self._error
        step = (
            self._scales
            * torch.linalg.lu_solve(*self._factors, (self._scales * right)[:, None])[:, 0]
        )
        return step, (change - self._regret * step[:-2]) / self._z


def _reach(z: Tensor, dz: Tensor, regret: Tensor, dregret: Tensor) -> float:
    """The longest step, up to 1, that keeps both positive."""
    return 1 / max(1.0, float((-dz / z).max()), float((-dregret / regret).max()))
