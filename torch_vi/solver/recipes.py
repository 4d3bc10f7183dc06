"""Which optimizer serves a game, and with which constants."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch

from torch_vi import _checks, optim
from torch_vi.constraints import Simplex
from torch_vi.games import GAN, Game, Traffic
from torch_vi.optim import METHODS, Method
from torch_vi.solver.effort import Effort

_FIND_THEIR_STEP = (optim.AMP, optim.AdaptiveExtraGradient, optim.GoldenRatio)
_TAKE_A_SPLIT = (optim.AMP, optim.MirrorProxSliding)
_LONG_STEPS = (
    optim.ExtraGradient,
    optim.ForwardBackwardForward,
    optim.DualExtrapolation,
    optim.AnchoredExtraGradient,
    optim.ProximalPoint,
)


@dataclass(frozen=True)
class Recipe:
    """A method and the options that are fixed for it. `build` adds those from the game."""

    method: type[Method]
    options: dict[str, Any]
    is_default: bool = False

    @classmethod
    def chosen(cls, game: Game, method: Any, options: dict[str, Any]) -> Self:
        if method is None:
            if options:
                known = ("tol", "method", "max_calls", "max_seconds", "progress", "monitor")
                problem = _checks.unknown("option", next(iter(options)), known)
                raise TypeError(f"{problem}. Options of an optimizer need method=")
            return replace(cls(*_default(game)), is_default=True)
        if isinstance(method, type) and issubclass(method, Method):
            return cls(method, options)
        return cls(METHODS[_checks.choice("method", method, METHODS)], options)

    @property
    def name(self) -> str:
        return next((n for n, m in METHODS.items() if m is self.method), self.method.__name__)

    @property
    def guesses_step(self) -> bool:
        """Whether the step size is the solver's guess, which it may have to take back."""
        is_given = {"lr", "policy"} & self.options.keys()
        return not (is_given or issubclass(self.method, (*_FIND_THEIR_STEP, *_TAKE_A_SPLIT)))

    def build(self, game: Game, effort: Effort) -> tuple[Method, Callable[[], Any]]:
        """The optimizer, and a function that does one iteration."""
        groups, options = game.param_groups(), {"output": "average", **self.options}
        if self.is_default and game._has_free_geometry:
            for group in groups:  # projections reach the boundary, and so converge linearly
                group["constraint"] = Simplex(group["constraint"].total)
        split = getattr(game, "split", None) if issubclass(self.method, _TAKE_A_SPLIT) else None
        parts = split() if split else None

        if issubclass(self.method, optim.MirrorProxSliding):
            lipschitz = parts.lipschitz if parts else _lipschitz(game, effort)
            smoothness = max(
                (parts and (parts.smoothness or _lipschitz(game, effort))) or 0, lipschitz
            )
            options = {"smoothness": smoothness, "lipschitz": lipschitz, **options}
        elif self.guesses_step:
            share = 0.9 if issubclass(self.method, _LONG_STEPS) else 0.3
            share /= len(groups) if "block" in self.name else 1
            is_adam = options.get("base", "sgd") != "sgd" or self.name.endswith("adam")
            options["lr"] = 1e-2 if is_adam else share / _lipschitz(game, effort)
        elif issubclass(self.method, optim.AdaptiveExtraGradient) and "lr" not in options:
            options["lr"] = 4 / _probed_slope(game, effort)

        opt = self.method(groups, **options)
        if parts:
            return opt, partial(opt.step, effort.counted(parts.monotone), smooth=parts.smooth)
        return opt, partial(opt.step, effort.counted(game))


def _default(game: Game) -> tuple[type[Method], dict[str, Any]]:
    if isinstance(game, GAN):
        return optim.SameSampleSEG, {"base": "adam", "lr": 5e-4, "betas": (0.5, 0.999)}
    if isinstance(game, Traffic):
        return optim.AMP, {"lipschitz": 0.0}
    if getattr(game, "_is_mostly_smooth", False):
        return optim.AMP, {}
    return optim.AdaptiveExtraGradient, {"growth": 1.03, "shrink": 0.7, "tolerance": 0.8}


def _lipschitz(game: Game, effort: Effort) -> float:
    known: float | None = getattr(game, "lipschitz", None)
    return known or 2 * _probed_slope(game, effort)


def _probed_slope(game: Game, effort: Effort) -> float:
    """The steepest change of F that a few short steps meet: a lower bound on L, or else 1."""
    start, variables = game._save(), game._variables()
    probe = optim.GradientDescentAscent(game.param_groups())

    def point_and_field() -> tuple[torch.Tensor, torch.Tensor]:
        effort.counted(game)()
        fields = [torch.zeros_like(v) if v.grad is None else v.grad for v in variables]
        z, F = (torch.cat([t.detach().flatten() for t in ts]) for ts in (variables, fields))
        return z, F

    slopes = []
    try:
        z, F = point_and_field()
        for _ in range(4):
            if not 0 < F.norm() < torch.inf:
                break
            for group in probe.param_groups:
                group["lr"] = float(1e-2 * (1 + z.norm()) / F.norm())
            probe.step()
            (before, previous), (z, F) = (z, F), point_and_field()
            slopes.append(float((F - previous).norm() / (z - before).norm()))
    finally:
        game._restore(start)
    return max((slope for slope in slopes if 0 < slope < torch.inf), default=1.0)
