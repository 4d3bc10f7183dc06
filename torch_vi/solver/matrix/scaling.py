"""A step size for each strategy of a matrix game, fitted to the strategies that are in play.

Only differences between strategies move a player, so rows and columns count after centring.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi.games.payoffs import Payoffs

_MOST_PASSES = 10
_WIDEST = 1e4
"""No scale is further from the typical one, since a matrix with zeros may have no balanced form."""
_NOISE = 1e-6
"""The share of a sum of squares that float32 leaves unknown."""

Product = Callable[[Tensor], Tensor]


class StepScales(NamedTuple):
    rows: Tensor
    columns: Tensor
    norm: float
    """Of the centred matrix with these scales, among the strategies in play. From below."""


class Scaling:
    """For a matrix whose entries are at most 1 in size.

    Attributes:
        products: how many pairs of products with a matrix and its transpose the last fit took.
    """

    def __init__(self, payoffs: Payoffs) -> None:
        self.products = 0
        self._payoffs, self._squares = payoffs, payoffs.squared()
        self._generator = torch.Generator().manual_seed(0)
        self._direction: Tensor | None = None

    def fit(self, rows: Tensor, columns: Tensor) -> StepScales:
        """`rows` and `columns` are 1 for the strategies in play, and 0 for the others."""
        self.products = 0
        p, q = self._equilibrate(rows, columns)
        norm = self._norm(p * rows, q * columns)
        if norm**2 <= _NOISE**2 * float((p * rows) @ self._squares.times(q * columns)):
            norm = self._norm(p, q)  # those in play do not interact, so others soon will
        return StepScales(p, q, norm)

    def _equilibrate(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Ruiz's iteration toward rows and columns of equal Euclidean length."""
        A, squares = self._payoffs, self._squares
        p, q = torch.ones_like(rows), torch.ones_like(columns)
        for _ in range(_MOST_PASSES):
            self.products += 3
            a, b = p * rows / (p @ rows), q * columns / (q @ columns)
            row_means, column_means = A.times(b), A.transposed_times(a)
            across = _variances(A.times, squares.times, b, row_means, column_means)
            down = _variances(
                A.transposed_times, squares.transposed_times, a, column_means, row_means
            )
            changes = _excess(p * across, rows), _excess(q * down, columns)
            if all(change.min() > 2 / 3 and change.max() < 3 / 2 for change in changes):
                break
            p, q = (
                _typical_one(p / changes[0].sqrt(), rows),
                _typical_one(q / changes[1].sqrt(), columns),
            )
        return p, q

    def _norm(self, a: Tensor, b: Tensor) -> float:
        """Power iteration, from where the last one ended."""
        v = torch.randn(len(b), generator=self._generator, device="cpu").to(b)
        rounds, norm = 20, 0.0
        if self._direction is not None:
            v, rounds = self._direction + v / 10, 6
        self.products += rounds
        for _ in range(rounds):
            v = v - b @ v / b.sum()
            if not (length := float((b @ v**2).sqrt())):
                break
            u = self._payoffs.times(b * v / length)
            u = u - a @ u / a.sum()
            norm = float((a @ u**2).sqrt())
            v = self._payoffs.transposed_times(a * u)
        self._direction = v / (float(v.abs().max()) or 1.0)
        return norm


def _variances(
    times: Product, squares: Product, weights: Tensor, own: Tensor, other: Tensor
) -> Tensor:
    """Of each row about its `own` mean, once the `other` means, the columns', are taken off."""
    offsets = other - weights @ other
    total = squares(weights) + weights @ offsets**2
    variances = total - own**2 - 2 * times(weights * offsets)
    return variances * (variances > _NOISE * total)


def _excess(sizes: Tensor, in_play: Tensor) -> Tensor:
    mean = sizes @ in_play / in_play.sum()
    return (sizes / mean).clamp_min(1e-2) if mean > 0 else torch.ones_like(sizes)


def _typical_one(scales: Tensor, in_play: Tensor) -> Tensor:
    typical = (scales.log() @ in_play / in_play.sum()).exp()
    return (scales / typical).clamp(1 / _WIDEST, _WIDEST)
