"""Descent-ascent: the baseline that every other method improves on."""

from collections.abc import Sequence
from typing import Unpack

from torch_vi.optim._core import own_steps
from torch_vi.optim._core.method import Method, Phase
from torch_vi.optim._core.options import Options, Params
from torch_vi.optim._core.point import Point
from torch_vi.tensors import Vector


class GradientDescentAscent(Method):
    """All players take a gradient step at once.

        z⁺ = P_z(γF(z))

    With `base="adam"` this is `torch.optim.Adam` with constraints. Use it as a baseline, or where
    the problem is much more a minimization than a game: on a bilinear game it spirals outward for
    every step size.

    If F is L-Lipschitz and μ-strongly monotone, γ = μ/L² shrinks ‖z − z*‖² by the factor
    1 − μ²/L² in each iteration. One call per iteration, and no stored vector.

    See `Method` for the arguments.

    >>> import torch, torch_vi as vi
    >>> game = vi.games.Operator(lambda z: 2 * z - 6, torch.zeros(1))
    >>> opt = GradientDescentAscent(game.param_groups(), lr=0.5)
    >>> _ = opt.step(game)
    >>> game.z.item()
    3.0

    Beznosikov, Polyak, Gorbunov, Kovalev and Gasnikov, *Smooth monotone stochastic variational
    inequalities and saddle point problems: a survey*, <https://arxiv.org/abs/2208.13592>,
    Theorem 1.
    """

    _family = "descent-ascent"
    _only_moves = _takes_plain_steps = True

    def __init__(self, params: Params, lr: float | None = None, **options: Unpack[Options]) -> None:
        super().__init__(params, {"lr": lr, **options})

    def _phases(self) -> Sequence[Phase]:
        return (self._update,)

    def _update(self, z: Point, field: Vector) -> None:
        own_steps.take(z, field)
        self._record(z, z.params, z.lr)
