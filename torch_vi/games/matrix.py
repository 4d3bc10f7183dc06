"""Two-player zero-sum games that a matrix defines."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_vi.constraints import Simplex
from torch_vi.games.base import Game, player, real_tensor
from torch_vi.tensors import widest

_BLOCK_ENTRIES = 2**20  # of the matrix that are held in float64 at a time


class Bilinear(Game):
    """min over x, max over y, of xᵀAy + bᵀx + cᵀy, without constraints.

    It is the simplest game on which descent-ascent diverges. The sets are unbounded, so it has a
    residual and no gap.

    Args:
        A: an m × n matrix. A tensor or array keeps its floating-point type.
        b, c: vectors of m and n entries, zero by default.
        x0, y0: the start, zero by default.

    Attributes:
        x, y: the players' variables.

    >>> game = Bilinear([[2.0]], b=[1.0], x0=[1.0])
    >>> game().item(), game.x.grad.item(), game.y.grad.item()
    (1.0, 1.0, 2.0)
    """

    _is_pure = True

    def __init__(
        self, A: Any, b: Any = None, c: Any = None, *, x0: Any = None, y0: Any = None
    ) -> None:
        self.A = _matrix(A)
        self.b, self.c = _vector("b", b, self.A, 0), _vector("c", c, self.A, 1)
        self.x = _vector("x0", x0, self.A, 0).requires_grad_()
        self.y = _vector("y0", y0, self.A, 1).requires_grad_()
        super().__init__([player([self.x]), player([self.y], maximize=True)])

    @torch.no_grad()
    def __call__(self) -> Tensor:
        self.x.grad = self.A @ self.y + self.b
        self.y.grad = self.x @ self.A + self.c
        return self.x @ self.x.grad + self.c @ self.y

    @cached_property
    def lipschitz(self) -> float:
        """The operator's Lipschitz constant: A's largest singular value."""
        return _spectral_norm(self.A)


class MatrixGame(Game):
    """min over x, max over y, of xᵀAy, where x and y are mixed strategies.

    Args:
        A: the row player's loss, an m × n matrix. A tensor or array keeps its floating-point type.
        geometry: "euclidean" or "entropy", as for `vi.Simplex`.

    Attributes:
        x, y: the row and the column player's strategies. They start uniform.

    >>> game = MatrixGame([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])  # rock, paper, scissors
    >>> game.gap()
    0.0
    """

    _is_pure = True

    def __init__(self, A: Any, *, geometry: str = "euclidean") -> None:
        self.A = _matrix(A)
        self._simplex = Simplex(geometry=geometry)
        self.x, self.y = (self.A.new_full((n,), 1 / n, requires_grad=True) for n in self.A.shape)
        super().__init__(
            [
                player([self.x], constraint=self._simplex),
                player([self.y], constraint=self._simplex, maximize=True),
            ]
        )

    @torch.no_grad()
    def __call__(self) -> Tensor:
        self.x.grad = self.A @ self.y
        self.y.grad = self.x @ self.A
        return self.x @ self.x.grad

    @cached_property
    def lipschitz(self) -> float:
        """The operator's Lipschitz constant in the game's geometry."""
        if self._simplex.geometry == "entropy":
            return float(self.A.abs().max()) or 1.0
        return _spectral_norm(self.A)

    @torch.no_grad()
    def gap(self) -> float:
        """max(Aᵀx) − min(Ay), in float64: what both players together gain by best responses.

        It is infinite if x or y is not a strategy.
        """
        x, y = _strategy(self.x), _strategy(self.y)
        if x is None or y is None:
            return math.inf
        rows = max(1, _BLOCK_ENTRIES // len(y))
        column_payoffs, least_loss = torch.zeros_like(y), math.inf
        for block, weights in zip(self.A.split(rows), x.split(rows), strict=True):
            block = block.to(y.dtype)
            column_payoffs += weights @ block
            least_loss = min(least_loss, float((block @ y).min()))
        return max(0.0, float(column_payoffs.max()) - least_loss)


def _strategy(variable: Tensor) -> Tensor | None:
    """The mixed strategy that `variable` is up to rounding, or None if it is none."""
    wide, tolerance = variable.to(widest(variable)), torch.finfo(variable.dtype).eps ** 0.5
    if not (wide.min() >= -tolerance and (wide.sum() - 1).abs() <= tolerance):
        return None
    wide = wide.clamp_min(0)
    return wide / wide.sum()


def _spectral_norm(matrix: Tensor) -> float:
    # For a zero matrix every positive number is a Lipschitz constant, and users divide by it.
    return float(torch.linalg.matrix_norm(matrix.to(widest(matrix)), 2)) or 1.0


def _matrix(value: Any) -> Tensor:
    matrix = real_tensor("A", value)
    if matrix.ndim != 2 or matrix.numel() == 0:
        raise ValueError(
            f"A must be a matrix with at least one entry, but has shape {tuple(matrix.shape)}"
        )
    return matrix


def _vector(name: str, value: Any, matrix: Tensor, axis: int) -> Tensor:
    size = matrix.shape[axis]
    if value is None:
        return matrix.new_zeros(size)
    vector = real_tensor(name, value, like=matrix)
    if vector.shape != (size,):
        raise ValueError(
            f"{name} must have one entry for each of A's {size} {('rows', 'columns')[axis]}, "
            f"but has shape {tuple(vector.shape)}"
        )
    return vector.clone()
