"""Popov's method: extragradient that looks ahead with the value of F that it already has."""

from collections.abc import Sequence
from typing import Unpack

from torch_vi.optim._core import refusals
from torch_vi.optim._core.method import Method, Phase
from torch_vi.optim._core.options import Options, Params
from torch_vi.optim._core.point import Point
from torch_vi.tensors import Vector, is_nonzero


class PastExtraGradient(Method):
    """Extragradient with one call: each value of F serves an update and the next look-ahead.

        z⁺ = P_z(γF(w))       z is the centre
        w⁺ = P_z⁺(γF(w))      the parameters hold w, since that is where F is needed

    The first iteration only looks ahead, which is a plain step. Without constraints the w are the
    iterates of `OperatorExtrapolation`. It takes minibatches as they come.

    If F is monotone and L-Lipschitz and γ < 1/(3L), w converges, and `output="average"` has a gap
    of O(1/k). One call and two prox steps per iteration, and one stored vector.

    See `Method` for the arguments.

    >>> import torch_vi as vi
    >>> game = vi.games.MatrixGame([[3.0, -1.0], [-2.0, 1.0]])
    >>> opt = PastExtraGradient(game.param_groups(), lr=0.3 / game.lipschitz)
    >>> for _ in range(400):
    ...     _ = opt.step(game)
    >>> game.gap() < 1e-6
    True

    Popov (1980), *A modification of the Arrow-Hurwicz method for search of saddle points*. It is
    described in the survey <https://arxiv.org/abs/2208.13592>.
    """

    _family = "past-extragradient"
    _points = ("centre",)
    _refuses = refusals.MAY_REST

    def __init__(self, params: Params, lr: float | None = None, **options: Unpack[Options]) -> None:
        super().__init__(params, {"lr": lr, **options})

    def _phases(self) -> Sequence[Phase]:
        return (self._update,)

    def _update(self, z: Point, field: Vector) -> None:
        centre = z["centre"]
        has_just_started = not is_nonzero(z.progress.age)
        starting = field if has_just_started else z.newcomers(field)
        ongoing = field.off(starting)
        direction = z.direction(field)
        if is_nonzero(z.progress.iteration):
            self._record(z, z.params, z.lr)
        z.params.copy_(centre.on(ongoing))
        z.move(direction.on(ongoing), z.lr, is_direction=True)
        centre.copy_(z.params)
        z.move(direction, z.lr, is_direction=True)
        if not is_nonzero(z.progress.iteration):
            self._record(z, z.params, 0.0)  # the answer for now, and no part of the average
