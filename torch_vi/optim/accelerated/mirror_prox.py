"""Accelerated mirror-prox: mirror-prox on H, with Nesterov's acceleration on G."""

from collections.abc import Mapping
from typing import Any, Literal, Unpack

from torch_vi._utils import checks
from torch_vi.optim._core import refusals
from torch_vi.optim._core.closures import Closures
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.method import Method
from torch_vi.optim._core.options import Modules, Options, Params
from torch_vi.optim._core.point import Point
from torch_vi.optim._core.state import ANCHOR
from torch_vi.optim.accelerated.backtracking import Backtracking, Constants, unknown_constants
from torch_vi.optim.accelerated.certificate import Certificate, certify, check_certifiable
from torch_vi.optim.bases import editions
from torch_vi.outputs import Average, Last
from torch_vi.tensors import Number, is_nonzero, largest

AGGREGATE_BETWEEN_ITERATIONS = (
    "between iterations the parameters hold the aggregated point, which is not where F is needed "
    "next. In a loop without a closure, use ExtraGradient with output='average'"
)


class AcceleratedMirrorProx(Method):
    """Mirror-prox for F = ∇G + H + J′ that is accelerated on G. The alias is `AMP`.

    Call `step(closure, smooth=fn)`: the closure gives H, `fn` gives G, and `penalty` is J.

        m  = (1 − α)a + αr                 a is the aggregate, r the centre, and α = 2/(t + 1)
        w  = P_r(γ[H(r) + ∇G(m)])          the look-ahead point
        r⁺ = P_r(γ[H(w) + ∇G(m)])
        a⁺ = (1 − α)a + αw                 the parameters hold a between iterations

    Use it where a convex loss with a large smoothness L dominates a coupling with a small
    Lipschitz constant M. The step size γ is the theorem's, times `lr`:

    - With both constants, γ = t/(2(L + Mt)). If H is monotone, the gap after t iterations is at
      most (4L/(t(t + 1)) + 4M/t)Ω², where Ω² is the largest Bregman distance in the set.
    - A constant that is left out is found by backtracking, and the bound holds with it doubled.
      The search holds its sample, as `SameSampleSEG` does. The paper's rule (25) lacks the factor
      t of M, which is restored here.
    - With `noise`, γ = t/(4L + 3Mt + β(t + 1)√t) for β = noise/diameter, and each call draws its
      own sample. The expected gap is O(L/t² + M/t + σ/√t).
    - With a `horizon` N, the set may be unbounded, and `certificate` takes the place of the gap.
      γ = t/(3(L + MN)), and with `noise` it is t/(5L + 3MN + βN√(N − 1)).
    - With `base="auto"` and no constants, γ = 0.015, which that base adapts. It has no guarantee.

    Two calls per iteration and one of `smooth`. A search repeats the second call for each rejected
    step, and calls `smooth` once more for each step that it tries. Two stored vectors, and a third
    with a horizon.

    Args:
        smoothness: L, the Lipschitz constant of ∇G. It is not needed without `smooth`.
        lipschitz: M, that of H.
        noise: σ, a bound on the root mean square error of a sample of F.
        diameter: Ω, or with a horizon, the distance to a solution. A rough value will do.
        horizon: N, the largest number of iterations that will be run.
        backtracking: "published" is the paper's Algorithm 2. "sharp" also accepts a step that
            meets the inequality which the proof needs, so its steps are longer, for the same bound.
        first_smoothness, first_lipschitz: L₀ and M₀, where the search starts. By default a short
            step measures them. The bound has the larger of L₀ and 2L, and of M₀ and 2M.
        modules: whose buffers a search must not advance again.

    See `Method` for the other arguments.

    >>> import torch, torch_vi as vi
    >>> game = vi.games.Bilinear([[1.0]], b=[1.0], c=[-2.0])
    >>> def smooth():
    ...     value = 50 * (game.x - 2).square().sum() + 50 * (game.y + 1).square().sum()
    ...     value.backward()
    ...     return value
    >>> opt = AcceleratedMirrorProx(game.param_groups())
    >>> for _ in range(100):
    ...     _ = opt.step(game, smooth=smooth)
    >>> round(game.x.item(), 4), round(game.y.item(), 4)
    (2.0, -1.0)

    Chen, Lan and Ouyang, *Accelerated schemes for a class of variational inequalities*,
    https://arxiv.org/abs/1403.4164,
    Algorithms 1 to 3, Corollaries 1 to 4, and Theorem 2.
    """

    _family = "accelerated-mirror-prox"
    _points = (ANCHOR, "centre")
    _settings = {
        "smoothness": (None, checks.optional(checks.non_negative)),
        "lipschitz": (None, checks.optional(checks.non_negative)),
        "noise": (None, checks.optional(checks.non_negative)),
        "diameter": (1.0, checks.positive),
        "horizon": (None, checks.optional(checks.count)),
        "backtracking": (
            "sharp",
            lambda name, value: checks.choice(name, value, ("sharp", "published")),
        ),
        "first_smoothness": (None, checks.optional(checks.positive)),
        "first_lipschitz": (None, checks.optional(checks.positive)),
    }
    _if_not_stored = {"backtracking": "published"}
    # "steady_lr" is the hash of the step sizes for as long as they have not changed.
    _memory = {"steady_lr": -1, **Backtracking.MEMORY}
    _needs_closure = AGGREGATE_BETWEEN_ITERATIONS
    _refuses = refusals.OWN_STEPS | refusals.MAY_REST

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        smoothness: float | None = None,
        lipschitz: float | None = None,
        noise: float | None = None,
        diameter: float = 1.0,
        horizon: int | None = None,
        backtracking: Literal["sharp", "published"] = "sharp",
        first_smoothness: float | None = None,
        first_lipschitz: float | None = None,
        modules: Modules = (),
        **options: Unpack[Options],
    ) -> None:
        if smoothness == lipschitz == 0 and not noise:
            raise ValueError(_NO_SCALE)
        has_constants = any(value is not None for value in (smoothness, lipschitz, noise, horizon))
        if options.get("base") == "auto" and not has_constants:
            smoothness, lipschitz = 0.0, 1 / 2  # for which γ is lr
            lr = lr * editions.LR
        own = {"smoothness": smoothness, "lipschitz": lipschitz, "diameter": diameter}
        first = {"first_smoothness": first_smoothness, "first_lipschitz": first_lipschitz}
        defaults = {
            "lr": lr,
            "noise": noise,
            "horizon": horizon,
            "backtracking": backtracking,
            **own,
            **first,
            **options,
        }
        super().__init__(params, defaults, modules=modules)

    def certificate(self) -> Certificate:
        """How far the present point is from a solution. It needs a `horizon`.

        With a start at distance D from a solution, N − 1 iterations give ‖v‖ ≤ 12cD and
        ε ≤ 45cD², for c = L/(N(N − 1)) + M/(N − 1).
        """
        z = self._view()
        settings, t = z.settings, z.progress.age
        if settings["horizon"] is None or not t:
            raise RuntimeError("a certificate needs horizon=, and at least one iteration")
        if self._loop.open_outputs and settings["output"] not in (Last(), Average()):
            raise RuntimeError(
                "the certificate is for the last iterate, which the parameters do not hold inside "
                "`with opt.output():`. Ask for it outside that block"
            )
        steps = z.lr * _step_size(t, Constants.given(settings), settings)
        is_steady = z.memory["steady_lr"] == hash(tuple(z.lr.values)) and largest(z.lr) <= 1
        is_proven = is_steady and not settings["noise"]
        return certify(z, steps.inverse() * (2 / (t + 1)), is_proven=is_proven)

    def _iterate(self, z: Point, closures: Closures) -> None:
        settings, t = z.settings, z.progress.age + 1
        share = 2 / (t + 1)
        if settings["horizon"] and t > settings["horizon"]:
            raise RuntimeError(f"the horizon of {t - 1} iterations is reached: give a larger one")
        search = self._search(z, closures)
        aggregate, centre = z.remember(), z["centre"]

        z.params.lerp_(centre, share)
        _, smooth = closures.smooth() if search is None else search.smooth_at_middle()
        z.params.copy_(centre)
        if search is None:
            step = z.lr * _step_size(t, Constants.given(settings), settings)
            z.move(closures.monotone_plus(smooth), step)
            field = closures.monotone_plus(smooth)
        else:
            step, field = search.look_ahead(lambda c: _step_size(t, c, settings), aggregate, share)

        self._record(z, z.params, t)
        aggregate.lerp_(z.params.on(field), share)
        z.params.copy_(centre)
        z.move(field, step)
        centre.copy_(z.params).copy_(aggregate.off(field))  # what has no gradient stays put
        z.params.copy_(aggregate)
        steps = hash(tuple(z.lr.values))
        z.memory["steady_lr"] = (
            steps if not is_nonzero(t - 1) or z.memory["steady_lr"] == steps else -1
        )
        self._finish(z)

    def _search(self, z: Point, closures: Closures) -> Backtracking | None:
        settings = z.settings
        unknown = unknown_constants(settings, has_smooth_part=closures.has_smooth_part)
        if not unknown:
            if not any(Constants.given(settings)) and not settings["noise"]:
                raise ValueError(_NO_SCALE)
            return None
        for group in z.groups:
            _check_searchable(unknown[0], group)
        return Backtracking(z, closures, unknown)

    def _check_group(self, group: Group) -> None:
        if group.options["lipschitz"] is None:
            _check_searchable("lipschitz", group)
        if group.options["horizon"] is not None:
            check_certifiable(group)
        if group.options["capturable"] and (
            group.options["lipschitz"] is None or group.options["horizon"]
        ):
            raise ValueError(
                "AcceleratedMirrorProx cannot take capturable=True with a search or a horizon, "
                "which branch. Give lipschitz=, and leave horizon out"
            )

    def _own_points(self, settings: Mapping[str, Any]) -> tuple[str, ...]:
        return (*self._points, "start") if settings["horizon"] else self._points


def _step_size(t: Number, constants: Constants, settings: Mapping[str, Any]) -> Number:
    smoothness, lipschitz = constants
    noise, horizon = settings["noise"], settings["horizon"]
    if noise is None:
        scale = (
            3 * (smoothness + lipschitz * horizon) if horizon else 2 * (smoothness + lipschitz * t)
        )
    elif horizon:
        spread = horizon * max(1, horizon - 1) ** 0.5
        scale = 5 * smoothness + 3 * lipschitz * horizon + noise / settings["diameter"] * spread
    else:
        scale = 4 * smoothness + 3 * lipschitz * t + noise / settings["diameter"] * (t + 1) * t**0.5
    return t / scale


def _check_searchable(constant: str, group: Group) -> None:
    for rule in ("noise", "horizon"):
        if group.options[rule] is not None:
            raise ValueError(f"the step rule for {rule} does not backtrack: give {constant}= too")
    if group.base.transforms:
        raise ValueError(
            f"backtracking cannot judge a base's steps: give {constant}=, or use base='sgd'. The "
            "step size is then lr·t/(2(smoothness + lipschitz·t))"
        )


_NO_SCALE = (
    "smoothness and lipschitz are both 0, so the step would be infinite: give a positive one"
)

AMP = AcceleratedMirrorProx
