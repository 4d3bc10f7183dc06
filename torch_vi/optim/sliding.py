"""Mirror-prox sliding: many steps on H for each gradient of G."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

from torch_vi._utils import checks
from torch_vi.optim._core import norms, refusals
from torch_vi.optim._core.closures import Closures
from torch_vi.optim._core.line_search import OperatorError
from torch_vi.optim._core.method import Method
from torch_vi.optim._core.options import Options, Params
from torch_vi.optim._core.point import Point
from torch_vi.optim._core.state import ANCHOR
from torch_vi.optim.accelerated.mirror_prox import AGGREGATE_BETWEEN_ITERATIONS
from torch_vi.tensors.memory import ORDINARY

_MOST_INNER = 10**7


class MirrorProxSliding(Method):
    """For F = ∇G + H + J′, where ∇G is dear: it is evaluated once for T steps of mirror-prox on H.

    Call `step(closure, smooth=fn)`, as for `AcceleratedMirrorProx`. Iteration k has α = 2/(k + 1),
    β = 2L/k and T = ⌈kM/L⌉, and u starts at the centre r:

        m  = (1 − α)a + αr
        for t = 1, …, T, with η = β(t − 1) + L·T/k:
            w = argmin ⟨∇G(m) + H(u), ·⟩ + J + βV(r, ·) + ηV(u, ·)
            u ← argmin ⟨∇G(m) + H(w), ·⟩ + J + βV(r, ·) + ηV(u, ·)
        r⁺ = u,    a⁺ = (1 − α)a + α·(mean of the w)      the parameters hold a

    If H is monotone, the gap after N iterations is at most 6LΩ/N², where Ω is the largest Bregman
    distance from the start. So the number of gradients of G does not depend on M. With `noise`, T
    is ⌈√3·kM/L + Nk²σ²/(ΩL²)⌉, and the expected gap at the horizon N is at most 19LΩ/N².

    2T calls per iteration, and one of `smooth`. Two stored vectors, and three more during a step.
    On the CPU, inner steps that end in NaN raise an `OperatorError`. Elsewhere that check would
    wait for the device, so it takes `check_finite=True`.

    Args:
        lr: scales the theorem's step sizes.
        smoothness: L, the Lipschitz constant of ∇G. Without `smooth`, any positive number will do.
        lipschitz: M, that of H.
        noise: σ, a bound on the root mean square error of a sample of H. It needs `horizon`.
        horizon: N, the number of iterations that will be run.
        diameter: √Ω.

    See `Method` for the other arguments.

    >>> import torch_vi as vi
    >>> game = vi.games.Bilinear([[1.0]], b=[1.0], c=[-2.0])
    >>> def smooth():
    ...     value = 5 * (game.x - 2).square().sum() + 5 * (game.y + 1).square().sum()
    ...     value.backward()
    ...     return value
    >>> opt = MirrorProxSliding(game.param_groups(), smoothness=10, lipschitz=1)
    >>> for _ in range(50):
    ...     _ = opt.step(game, smooth=smooth)
    >>> round(game.x.item(), 3), round(game.y.item(), 3)
    (2.0, -1.0)

    Lan and Ouyang, *Mirror-prox sliding methods for solving a class of monotone variational
    inequalities*, <https://arxiv.org/abs/2111.00996>, Algorithms 1 and 2,
    and Corollaries 2.4 and 3.3.
    """

    _family = "mirror-prox-sliding"
    _points = (ANCHOR, "centre")
    _settings = {
        "smoothness": (None, checks.positive),
        "lipschitz": (None, checks.non_negative),
        "noise": (None, checks.optional(checks.non_negative)),
        "horizon": (None, checks.optional(checks.count)),
        "diameter": (1.0, checks.positive),
    }
    _needs_closure = AGGREGATE_BETWEEN_ITERATIONS
    _refuses = (
        refusals.OWN_STEPS
        | refusals.MAY_REST
        | {refusals.Feature.CAPTURE: "its inner steps grow in number"}
    )

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        smoothness: float,
        lipschitz: float,
        noise: float | None = None,
        horizon: int | None = None,
        diameter: float = 1.0,
        **options: Unpack[Options],
    ) -> None:
        if noise is not None and horizon is None:
            raise ValueError("with noise, the inner steps depend on the iterations: give horizon=")
        own = {"smoothness": smoothness, "lipschitz": lipschitz, "diameter": diameter}
        super().__init__(params, {"lr": lr, "noise": noise, "horizon": horizon, **own, **options})

    def _iterate(self, z: Point, closures: Closures) -> None:
        k = z.progress.age + 1
        share, inner_steps = 2 / (k + 1), self._inner_steps(z.settings, k)
        pull = 2 * z.settings["smoothness"] / k
        aggregate, centre = z.remember(), z["centre"]

        z.params.lerp_(centre, share)
        _, smooth = closures.smooth()
        z.params.copy_(centre)
        field = closures.monotone_plus(smooth)  # first, since it gives lazy parameters their shape
        inner, mean = z.params.clone(), z.params.clone()
        for t in range(1, inner_steps + 1):
            weight = pull * (t + inner_steps / 2)  # β + η
            step = z.lr * (1 / weight)
            field = closures.monotone_plus(smooth) if t > 1 else field
            z.move_from_blend(inner, centre, pull / weight, field, step)
            mean.lerp_(z.params, 1 / t)
            field = closures.monotone_plus(smooth)
            z.move_from_blend(inner, centre, pull / weight, field, step)
            inner.copy_(z.params)

        is_on_host = all(type(p) in ORDINARY and p.is_cpu for p in z.parameters)
        if is_on_host and not math.isfinite(float(norms.norm(z, inner))):
            raise OperatorError("the operator is NaN or infinite, or steeper than `lipschitz` says")
        self._record(z, mean, k)
        aggregate.lerp_(mean.on(field), share)
        centre.copy_(inner).copy_(aggregate.off(field))  # what has no gradient stays put
        z.params.copy_(aggregate)
        self._finish(z)

    def _inner_steps(self, settings: Mapping[str, Any], k: int) -> int:
        steps = k * settings["lipschitz"] / settings["smoothness"]
        if settings["noise"] is not None:
            spread = k * settings["noise"] / (settings["diameter"] * settings["smoothness"])
            steps = math.sqrt(3) * steps + settings["horizon"] * spread * spread
        if steps > _MOST_INNER:
            raise ValueError(
                f"iteration {k} would take {steps:.3g} inner steps, and the limit is "
                f"{_MOST_INNER:,}. smoothness is too small beside lipschitz or noise: raise it, "
                "since any upper bound will do"
            )
        return max(1, math.ceil(steps))
