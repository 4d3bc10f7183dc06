"""The proximal point method: the implicit step that extragradient approximates."""

from functools import partial
from typing import Unpack

from torch_vi._utils import checks
from torch_vi.optim import refusals, search
from torch_vi.optim.iterate import Iterate
from torch_vi.optim.method import ANCHOR, Method
from torch_vi.optim.operator import Operator
from torch_vi.optim.options import Modules, Options, Params
from torch_vi.tensors import Vector, largest

# The inner search: its first step is long enough to be a plain fixed-point iteration.
_SEARCH = {"scale": 64.0, "tolerance": 0.7, "shrink": 0.5}


class ProximalPoint(Method):
    """Step along the value of F at the point where the step ends.

        z⁺ = P_z(γF(z⁺))

    It is stable for every γ. The equation is solved by an inner extragradient method with its own
    step size search, on one held sample, until ‖z⁺ − P_z(γF(z⁺))‖ ≤ tolerance·‖z⁺ − z‖ or rounding
    hides the difference. Use it as a reference, since it is dear: the calls per iteration grow like
    (1 + γL)·log(1/tolerance).

    If F is monotone, `output="average"` has a gap of at most Ω/Σγ, as for `ExtraGradient`. If it is
    μ-strongly monotone, each iteration divides ‖z − z*‖ by 1 + γμ. One stored vector, and three
    more during a step. It waits for the device.

    Args:
        tolerance: the inner accuracy, between 0 and 1.
        max_inner: after this many inner iterations, an `OperatorError` is raised.
        modules: whose buffers the inner iterations must not advance again.

    See `Method` for the other arguments.

    >>> import torch_vi as vi
    >>> game = vi.games.Bilinear([[1.0]], x0=[1.0])
    >>> opt = ProximalPoint(game.param_groups(), lr=3.0)
    >>> _ = opt.step(game)
    >>> round(game.x.item(), 6), round(game.y.item(), 6)
    (0.1, 0.3)

    Rockafellar (1976), *Monotone operators and the proximal point algorithm*.
    """

    _family = "proximal-point"
    _slots = (ANCHOR,)
    _needs_closure = search.NEEDS_TRIALS
    _refuses = {f: why for f, why in refusals.ADAPTIVE.items() if f not in refusals.OWN_STEPS}

    def __init__(
        self,
        params: Params,
        lr: float | None = None,
        *,
        tolerance: float = 1e-8,
        max_inner: int = 10_000,
        modules: Modules = (),
        **options: Unpack[Options],
    ) -> None:
        memory = {
            "tolerance": checks.fraction("tolerance", tolerance),
            "max_inner": checks.count("max_inner", max_inner),
            "scale": _SEARCH["scale"],
        }
        super().__init__(params, {"lr": lr, **options}, modules=modules, memory=memory)

    def _iterate(self, z: Iterate, operator: Operator) -> None:
        operator.hold_sample()
        anchor, memory = self._depart(z), self._run.memory
        field = search.repeatable(z, operator, check=not self.iteration)
        steps = search.StepSearch(z, operator, _SEARCH | {"scale": memory["scale"]})
        for _ in range(memory["max_inner"]):
            inner = z.point.clone()
            ahead = steps.look_ahead(inner, field, partial(_inner_move, z, anchor, inner, field))
            _inner_move(z, anchor, inner, ahead, steps.scale)
            field = operator().clone()
            if self._is_solved(z, field, steps.scale):
                break
        else:
            raise search.OperatorError(
                f"the implicit step was not found in {memory['max_inner']:,} inner iterations. The "
                "operator is not monotone, not Lipschitz, or too steep for this lr: lower lr, or "
                "raise max_inner or tolerance"
            )
        memory["scale"] = steps.scale
        self._record(z, z.point, z.lr)
        self._finish(z)

    def _is_solved(self, z: Iterate, field: Vector, scale: float) -> bool:
        anchor, candidate, rounding = z[ANCHOR], z.point.clone(), search.Rounding(z)
        explicit_step = largest(z.lr) * search.finite_norm(z, field)
        z.move(field, z.lr, origin=anchor)
        error = z.distance(z.point, candidate)
        z.point.copy_(candidate)
        # Inner steps are scale times as long as the outer one, and stall that much sooner.
        floor = 8 * rounding.eps * (rounding.size * (1 + 1 / scale) + explicit_step)
        return bool(error <= self._run.memory["tolerance"] * z.distance(candidate, anchor) + floor)


def _inner_move(z: Iterate, anchor: Vector, inner: Vector, field: Vector, scale: float) -> None:
    """The prox step with two centres: the anchor at step size γ, and `inner` at scale·γ."""
    share = scale / (1 + scale)
    z.move_from_blend(inner, anchor, share, field, z.lr * share)
