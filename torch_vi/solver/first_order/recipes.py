"""Which optimizer serves a game, and with which constants."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

from torch_vi import optim
from torch_vi._utils import checks
from torch_vi.constraints import Simplex
from torch_vi.games import GAN, Game, Traffic
from torch_vi.games.problem import Problem
from torch_vi.optim import METHODS, Method
from torch_vi.solver.effort import Effort
from torch_vi.solver.first_order import probes

_FIND_THEIR_STEP = (optim.AMP, optim.AdaptiveExtraGradient, optim.GoldenRatio)
_TAKE_A_SPLIT = (optim.AMP, optim.MirrorProxSliding)
_LONG_STEPS = (
    optim.ExtraGradient,
    optim.ForwardBackwardForward,
    optim.DualExtrapolation,
    optim.AnchoredExtraGradient,
    optim.ProximalPoint,
    optim.ClippedSEG,
    optim.UniversalMirrorProx,
)
_BY_BLOCKS = (optim.BlockMirrorProx, optim.BlockOperatorExtrapolation)
_ON_ADAM = (optim.ExtraAdam, optim.OptimisticAdam)


@dataclass(frozen=True)
class Recipe:
    """A method and the options that are fixed for it. `build` adds those from the game."""

    method: type[Method]
    options: dict[str, Any]
    is_default: bool = False

    @classmethod
    def chosen(cls, problem: Problem[Game], method: Any, options: dict[str, Any]) -> Self:
        if method is None:
            if options:
                known = (
                    "tol",
                    "method",
                    "max_calls",
                    "max_seconds",
                    "progress",
                    "monitor",
                    "start",
                    "differentiable",
                )
                fault = checks.unknown("option", next(iter(options)), known)
                raise TypeError(f"{fault}. Options of an optimizer need method=")
            return cls(*_default(problem), is_default=True)
        if isinstance(method, type) and issubclass(method, Method):
            return cls(method, options)
        return cls(METHODS[checks.choice("method", method, METHODS)], options)

    @property
    def name(self) -> str:
        return next((n for n, m in METHODS.items() if m is self.method), self.method.__name__)

    @property
    def guesses_step(self) -> bool:
        """Whether the step size is the solver's guess, which it may have to take back."""
        is_given = {"lr", "policy"} & self.options.keys()
        return not (is_given or issubclass(self.method, (*_FIND_THEIR_STEP, *_TAKE_A_SPLIT)))

    @property
    def _has_a_base(self) -> bool:
        return self.options.get("base", "sgd") != "sgd" or issubclass(self.method, _ON_ADAM)

    def build(self, problem: Problem[Game], effort: Effort) -> "Runner":
        game, options = problem.game, {"output": "average", **self.options}
        split = getattr(game, "split", None) if issubclass(self.method, _TAKE_A_SPLIT) else None
        parts, watch, share = split() if split else None, None, self._share(problem)
        if issubclass(self.method, optim.MirrorProxSliding):
            lipschitz = parts.lipschitz if parts else _lipschitz(problem, effort)
            smoothness = (parts.smoothness or _lipschitz(problem, effort)) if parts else 0.0
            options = {"smoothness": max(smoothness, lipschitz), "lipschitz": lipschitz, **options}
        elif self.guesses_step and self._has_a_base:
            options["lr"] = 1e-2
        elif self.guesses_step:
            options["lr"] = share / _lipschitz(problem, effort)
            watch = None if hasattr(game, "lipschitz") else probes.SlopeWatch(problem, effort)
        elif issubclass(self.method, optim.AdaptiveExtraGradient) and "lr" not in options:
            options["lr"] = 4 / probes.nearby_slope(problem, effort)
        # The defaults of these two suit only a game whose sizes are near 1.
        if issubclass(self.method, optim.ClippedSEG):
            options.setdefault("max_norm", 2 * _size_of_field(problem, effort))
        elif issubclass(self.method, optim.UniversalMirrorProx):
            first_move = (options.get("lr") or 1.0) * _size_of_field(problem, effort)
            options.setdefault("diameter", 100 * first_move)

        opt = self.method(self._groups(problem, effort), **options)
        closure = watch or effort.counted(parts.monotone if parts else game)
        iterate = partial(opt.step, closure, smooth=parts.smooth if parts else None)
        return Runner(opt, iterate, lambda: share / ((watch.take() if watch else 0.0) or 1e-300))

    def _share(self, problem: Problem[Game]) -> float:
        """The step size that is safe, times L."""
        # The double step looks ahead by more than lr, and that is what has to stay below 1/L.
        is_long = issubclass(self.method, _LONG_STEPS)
        share = 0.9 if is_long and not issubclass(self.method, optim.DoubleStepSEG) else 0.3
        return share / len(problem.groups) if issubclass(self.method, _BY_BLOCKS) else share

    def _groups(self, problem: Problem[Game], effort: Effort) -> list[dict[str, Any]]:
        """Projections reach the boundary and so converge linearly. Entropy steps keep off it."""
        groups, geometry = problem.game.param_groups(), None
        if self.is_default and problem.has_free_geometry:
            geometry = "euclidean"
        elif self.is_default and probes.is_singular_on_the_boundary(problem, effort):
            geometry = "entropy"
        for group in groups:
            if geometry and isinstance(group.get("constraint"), Simplex):
                group["constraint"] = Simplex(group["constraint"].total, geometry)
        return groups


class Runner(NamedTuple):
    """An optimizer at work, with all that the solver needs from one beyond its public calls."""

    opt: Method
    iterate: Callable[[], Any]
    longest_step: Callable[[], float]
    """The step size that the slopes allow which were met since it was last asked for."""

    def showing_last(self) -> AbstractContextManager[object]:
        """Within it, the game holds the method's last feasible iterate."""
        return self.opt._showing_last()  # type: ignore[no-any-return]

    def restart(self) -> None:
        """Begin anew from the game's present point. Only step sizes and counters stay."""
        self.opt._restart_at_present()


def _default(problem: Problem[Game]) -> tuple[type[Method], dict[str, Any]]:
    if isinstance(problem.game, GAN):
        return optim.SameSampleSEG, {"base": "adam", "lr": 5e-4, "betas": (0.5, 0.999)}
    if isinstance(problem.game, Traffic):
        return optim.AMP, {"lipschitz": 0.0}
    if problem.is_mostly_smooth:
        return optim.AMP, {}
    return optim.AdaptiveExtraGradient, {"growth": 1.03, "shrink": 0.7, "tolerance": 0.8}


def _lipschitz(problem: Problem[Game], effort: Effort) -> float:
    known: float | None = getattr(problem.game, "lipschitz", None)
    return known or 2 * probes.nearby_slope(problem, effort)


def _size_of_field(problem: Problem[Game], effort: Effort) -> float:
    """‖F‖ at the present point, or 1 if that is zero or not finite."""
    effort.counted(problem.game)()
    size = float(probes.point_and_field(problem.variables)[1].norm())
    return size if 0 < size < math.inf else 1.0
