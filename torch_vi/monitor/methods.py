"""Residual and gap in TensorBoard."""

from collections import defaultdict
from contextlib import ExitStack
from typing import Any, Self

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi._utils.tensorboard import LogDir, open_writer
from torch_vi.constraints import Simplex
from torch_vi.games import Game
from torch_vi.games.base import has_gap
from torch_vi.optim import Method
from torch_vi.optim._core import norms
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.point import Point
from torch_vi.tensors import Vector, at_least_single

__all__ = ["Monitor"]


class Monitor:
    """Writes `vi/residual`, `vi/operator_calls` and, if the game has one, `vi/gap`.

    With `AutoMinMax` or its bases, it also writes what they adapt in each group, such as
    `vi/step_size/group_0`. For a group of multipliers, it writes the largest as
    `vi/multiplier/group_1`, and as `vi/violation/group_1` the worst of their constraints, each
    averaged over the steps since the last record. On several processes, build it on each: all
    measure, and rank 0 writes.

    The step axis counts iterations. Watching a run never changes it, so the monitor does not call
    a user's closure or function:

    - A game that is given by its matrices is measured exactly, at the optimizer's output.
    - Otherwise, as also when the optimizer adds a penalty, a set or a smooth part to the game,
      the residual is that of the iteration's first value of F, at the point where it was taken.
      With minibatches it is an estimate, which levels off at the size of the noise.

    Args:
        opt: the optimizer to watch, from now until `close` or the end of the `with` block.
        log_dir: a folder, or a `SummaryWriter`, which stays open.
        game: the game that `opt` solves.
        every: the number of iterations between two records.
        prefix: takes the place of "vi" in the tags, so that two monitors can share a writer.

    Attributes:
        writer: the `SummaryWriter`, for further values of your own.
        latest: the values last written, by tag.

    >>> import tempfile, torch_vi as vi
    >>> game = vi.games.MatrixGame([[3.0, -1.0], [-2.0, 1.0]])
    >>> opt = vi.ExtraGradient(game.param_groups(), lr=0.1)
    >>> with tempfile.TemporaryDirectory() as folder, Monitor(opt, folder, game) as monitor:
    ...     for _ in range(300):
    ...         _ = opt.step(game)
    >>> monitor.latest["vi/operator_calls"], monitor.latest["vi/gap"] < 1e-6
    (600, True)
    """

    def __init__(
        self,
        opt: Method,
        log_dir: LogDir,
        game: Game | None = None,
        every: int = 100,
        *,
        prefix: str = "vi",
    ) -> None:
        if not isinstance(opt, Method):
            raise TypeError(
                f"Monitor watches torch_vi's optimizers, not {type(opt).__name__}. For plain Adam "
                "or SGD, use vi.GradientDescentAscent"
            )
        if game is not None:
            _check_game(game, opt)
        checks.instance("prefix", prefix, str, '"generator"')
        self.latest: dict[str, float] = {}
        self._opt, self._prefix = opt, prefix
        self._game = game
        self._solves_game = game is not None and _adds_nothing(opt, game)
        self._every = checks.count("every", every)
        self._written = opt.iteration
        self._observed: dict[int, float] = {}  # the latest observed residual, by its iteration
        self._constraints = _Constraints()
        self._exit = ExitStack()
        self.writer = self._exit.enter_context(open_writer(log_dir))
        opt._loop.watchers.append(self)  # torch's hooks would cost more than all the records

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._close(with_last_record=error_type is None)

    def close(self) -> None:
        """Record what is known of the last iteration, and stop watching."""
        self._close(with_last_record=True)

    def _close(self, *, with_last_record: bool) -> None:
        if self not in self._opt._loop.watchers:
            return
        self._opt._loop.watchers.remove(self)
        self._stop_observing()
        with self._exit:
            if with_last_record and self._opt.iteration != self._written:
                self._write()

    @property
    def _measures_game(self) -> bool:
        return self._game is not None and self._game._is_pure and self._solves_game

    def _before_step(self, z: Point, closure: Any, smooth: Any) -> None:
        if smooth and closure is self._game:
            self._solves_game = False
        progress, observers = z.progress, self._opt._loop.observers
        # Also before the first record is due, so that a short run has a residual to show.
        is_due = (progress.iteration + 1) % self._every == 0 or not self._observed
        if observers:
            self._stop_observing()
        if is_due and progress.phase == 0 and not self._measures_game:
            observers.append(self._observe)

    def _observe(self, z: Point, field: Vector) -> None:
        self._observed = {self._opt.iteration + 1: norms.residual(z, field)}

    def _stop_observing(self) -> None:
        if self._observe in self._opt._loop.observers:  # a closure raised before it was served
            self._opt._loop.observers.remove(self._observe)

    def _after_step(self, z: Point) -> None:
        self._constraints.add(z)
        now = z.progress
        if now.iteration % self._every == 0 and now.phase == 0 and now.iteration != self._written:
            self._write()

    def _write(self) -> None:
        now = self._opt.iteration
        self._add("operator_calls", self._opt.operator_calls, now)
        for index, adapted in enumerate(self._opt._adapted()):
            for name, value in adapted.items():
                self._add(f"{name}/group_{index}", value, now)
        for name, value in self._constraints.take().items():
            self._add(name, value, now)
        for iteration, residual in self._observed.items():
            if iteration > self._written:
                self._add("residual", residual, iteration)
        if self._game and self._solves_game and (self._measures_game or has_gap(self._game)):
            with self._opt.output():
                if self._measures_game:
                    self._add("residual", self._game.residual(), now)
                if (gap := self._game.gap()) is not None:
                    self._add("gap", gap, now)
        self._written = now

    def _add(self, name: str, value: float, iteration: int) -> None:
        tag = f"{self._prefix}/{name}"
        self.writer.add_scalar(tag, value, iteration)
        self.latest[tag] = value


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
