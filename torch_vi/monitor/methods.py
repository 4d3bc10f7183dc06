"""What the monitor reads from one of our optimizers."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_vi.constraints import Simplex
from torch_vi.games import Game
from torch_vi.games.base import has_gap
from torch_vi.optim import Method
from torch_vi.optim._core import norms
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.point import Point
from torch_vi.tensors import Vector, at_least_single

Record: TypeAlias = tuple[str, float, int]
"""A curve's name, its value, and the iteration."""


class MethodWatch:
    def __init__(
        self, opt: Method, game: Game | None, every: int, after_iteration: Callable[[], None]
    ) -> None:
        if game is not None:
            _check_game(game, opt)
        self._opt, self._game = opt, game
        self._every, self._after_iteration = every, after_iteration
        self._solves_game = game is not None and _adds_nothing(opt, game)
        self._observed: dict[int, float] = {}  # the latest observed residual, by its iteration
        self._constraints = _Constraints()

    @property
    def iteration(self) -> int:
        return self._opt.iteration

    @contextmanager
    def attached(self) -> Iterator[None]:
        self._opt._loop.monitors.append(self)  # torch's hooks would cost more than all the records
        try:
            yield
        finally:
            self._opt._loop.monitors.remove(self)
            self._stop_observing()

    @property
    def _measures_game(self) -> bool:
        return self._game is not None and self._game._is_pure and self._solves_game

    def _before_step(self, z: Point, closure: Any, smooth: Any) -> None:
        if smooth and closure is self._game:
            self._solves_game = False
        progress, field_requests = z.progress, self._opt._loop.field_requests
        # Also before the first record is due, so that a short run has a residual to show.
        is_due = (progress.iteration + 1) % self._every == 0 or not self._observed
        if field_requests:
            self._stop_observing()
        if is_due and progress.phase == 0 and not self._measures_game:
            field_requests.append(self._observe)

    def _observe(self, z: Point, field: Vector) -> None:
        self._observed = {self._opt.iteration + 1: norms.residual(z, field)}

    def _stop_observing(self) -> None:
        if self._observe in self._opt._loop.field_requests:  # a closure raised before it was served
            self._opt._loop.field_requests.remove(self._observe)

    def _after_step(self, z: Point) -> None:
        self._constraints.add(z)
        if z.progress.phase == 0:
            self._after_iteration()

    def records(self, since: int) -> Iterator[Record]:
        now = self._opt.iteration
        yield "operator_calls", self._opt.operator_calls, now
        for index, adapted in enumerate(self._opt._adapted()):
            for name, value in adapted.items():
                yield f"{name}/group_{index}", value, now
        for name, value in self._constraints.take().items():
            yield name, value, now
        for iteration, residual in self._observed.items():
            if iteration > since:
                yield "residual", residual, iteration
        if self._game and self._solves_game and (self._measures_game or has_gap(self._game)):
            with self._opt.output():
                if self._measures_game:
                    yield "residual", self._game.residual(), now
                if (gap := self._game.gap()) is not None:
                    yield "gap", gap, now


class _Constraints:
    """A multiplier's gradient is its constraint's value, so the sums of gradients show these."""

    def __init__(self) -> None:
        self._sums: dict[tuple[int, int], tuple[Group, Tensor, int]] = {}

    def add(self, z: Point) -> None:
        for group in z.groups:
            if group.role == "multipliers":
                for position, gradient in group.gradients(()).items():
                    _, total, count = self._sums.get((group.index, position), (group, 0.0, 0))
                    total = total - group.sign * gradient.detach().to(at_least_single(gradient))
                    self._sums[group.index, position] = group, total, count + 1

    def take(self) -> dict[str, float]:
        """An inequality with room has a negative violation."""
        found = defaultdict(list)
        for (index, position), (group, total, count) in self._sums.items():
            mean = group.whole(position, total) / count
            kept = group.prox.constraint  # only an equality's multiplier may be negative
            is_equality = kept is None or bool(kept.project(-torch.ones_like(mean)).lt(0).all())
            found[f"violation/group_{index}"].append(mean.abs() if is_equality else mean)
            multipliers = group.whole(position, group.tensors[position].detach())
            found[f"multiplier/group_{index}"].append(multipliers.abs())
        self._sums = {}
        return {tag: float(torch.cat([*map(torch.ravel, v)]).max()) for tag, v in found.items()}


def _adds_nothing(opt: Method, game: Game) -> bool:
    """Whether the optimizer's problem is the game, with no further set, penalty or decay."""

    def terms(group: dict[str, Any]) -> tuple[Any, ...]:
        constraint = group.get("constraint")
        if isinstance(constraint, Simplex):
            constraint = constraint.total  # the geometry changes no solution
        return constraint, group.get("penalty"), group.get("weight_decay", 0.0)

    own = {p: terms(group) for group in game.param_groups() for p in group["params"]}
    return all(own.get(p) in (None, terms(g)) for g in opt.param_groups for p in g["params"])


def _check_game(game: Any, opt: Method) -> None:
    if not isinstance(game, Game):
        raise TypeError(
            f"game must be one of vi.games, or a subclass of vi.games.Game, not {game!r}"
        )
    if {p for group in opt.param_groups for p in group["params"]}.isdisjoint(game._variables()):
        raise ValueError(
            "the optimizer moves none of this game's variables. Build it from game.param_groups()"
        )
