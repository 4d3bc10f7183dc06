"""Extragradient with Khobotov's search for a step size."""

from functools import partial
from typing import Unpack

from torch_vi._utils import checks
from torch_vi.optim import refusals, search
from torch_vi.optim.iterate import Iterate
from torch_vi.optim.method import ANCHOR, Method
from torch_vi.optim.operator import Operator
from torch_vi.optim.options import Modules, Options, Params
from torch_vi.tensors import Vector


class AdaptiveExtraGradient(Method):
    """Extragradient that shrinks γ until the look-ahead point w passes Khobotov's test:

        γ‖F(w) − F(z)‖ ≤ ν‖w − z‖

    Use it where the Lipschitz constant is unknown. The search holds its sample, as `SameSampleSEG`
    does, so minibatches do not shrink the step. An operator that is NaN or not Lipschitz ends in an
    `OperatorError`.

    If F is monotone and L-Lipschitz, γ stays above min{lr, shrink·ν/L}, the last iterate converges,
    and `output="average"` has a gap of at most Ω/Σγ, as for `ExtraGradient`. Two calls per
    iteration and one for each rejected step. One stored vector, and one more during a step. It
    waits for the device.

    Args:
        lr: the first γ that is tried. The groups keep the ratios of their `lr`.
        tolerance: ν, between 0 and 1.
        shrink: the factor on γ after a failed test.
        growth: the factor on γ before each iteration. 1 is the method as published. A little more,
            such as 1.05, lets γ follow a Lipschitz constant that falls.
        modules: whose buffers the search must not advance again.

    See `Method` for the other arguments.

    >>> import torch_vi as vi
    >>> game = vi.games.MatrixGame([[300.0, -100.0], [-200.0, 100.0]])
    >>> opt = AdaptiveExtraGradient(game.param_groups())
    >>> for _ in range(200):
    ...     _ = opt.step(game)
    >>> game.gap() < 1e-6
    True

    Khobotov (1987), *Modification of the extra-gradient method for solving variational
    inequalities and certain optimization problems*.
    """

    _family = "adaptive-extragradient"
    _slots = (ANCHOR,)
    _needs_closure = search.NEEDS_TRIALS
    _refuses = refusals.ADAPTIVE

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        tolerance: float = 0.9,
        shrink: float = 0.5,
        growth: float = 1.0,
        modules: Modules = (),
        **options: Unpack[Options],
    ) -> None:
        if checks.positive("growth", growth) < 1:
            raise ValueError(f"growth must be at least 1, but is {growth}")
        memory = {
            "tolerance": checks.fraction("tolerance", tolerance),
            "shrink": checks.fraction("shrink", shrink),
            "growth": float(growth),
            "scale": 1.0,
        }
        super().__init__(params, {"lr": lr, **options}, modules=modules, memory=memory)

    def _iterate(self, z: Iterate, operator: Operator) -> None:
        operator.hold_sample()
        anchor, memory = self._depart(z), self._run.memory
        field = search.repeatable(z, operator, check=not self.iteration)
        steps = search.StepSearch(z, operator, memory)
        if self.iteration:
            steps.grow(memory["growth"])
        ahead = steps.look_ahead(anchor, field, partial(_move, z, anchor, field))
        memory["scale"] = steps.scale
        self._record(z, z.point, z.lr * steps.scale)
        self._come_back(z)
        z.move(ahead, z.lr * steps.scale)
        self._finish(z)


def _move(z: Iterate, origin: Vector, field: Vector, scale: float) -> None:
    z.move(field, z.lr * scale, origin=origin)
