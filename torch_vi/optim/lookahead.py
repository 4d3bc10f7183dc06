"""Lookahead-minmax, which goes around any method."""

from dataclasses import dataclass
from functools import partial

from torch_vi._utils import checks
from torch_vi._utils.storable import Storable


@dataclass(frozen=True)
class Lookahead(Storable, kind="lookahead"):
    """Pass one as `lookahead=` to any method. After each `every` iterations, for all players:

        z ← slow + weight·(z − slow),    slow ← z

    Iterates that circle a solution are drawn inward, since a chord lies inside its circle. It
    costs one stored vector and no call. The method goes on from the new point: its anchors and
    centres start anew there. A base's momentum and moments, the last direction of operator
    extrapolation, and a policy's count of iterations stay. A parameter that is frozen at that
    moment is pulled once it trains again.

    >>> import torch_vi as vi
    >>> game = vi.games.Bilinear([[1.0]], x0=[1.0])  # descent-ascent alone would diverge
    >>> opt = vi.GradientDescentAscent(game.param_groups(), lr=0.3, lookahead=Lookahead(every=10))
    >>> for _ in range(100):
    ...     _ = opt.step(game)
    >>> game.residual() < 1e-5
    True

    Chavdarova, Pagliardini, Stich, Fleuret and Jaggi (2021), *Taming GANs with Lookahead-Minmax*,
    <https://arxiv.org/abs/2006.14567>.
    """

    every: int = 5
    weight: float = 0.5

    def __post_init__(self) -> None:
        self._check(every=checks.count, weight=partial(checks.fraction, interval="(]"))
