"""The monitor itself: when it records, and where to."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Self

from torch.optim import Optimizer

from torch_vi._utils import checks
from torch_vi._utils.tensorboard import LogDir, open_writer
from torch_vi.games import Game
from torch_vi.limits import Limits
from torch_vi.monitor.methods import MethodWatch, Record
from torch_vi.monitor.optimizers import OptimizerWatch
from torch_vi.optim import Method


class Monitor:
    """Writes `vi/residual`, `vi/operator_calls` and, if the game has one, `vi/gap`.

    It takes any optimizer. Of one that is not ours, the residual is the norm of the gradients.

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
        limits: their report is written as `vi/limits/NAME/value`, `bound`, `met` and `multiplier`.
            Of a limit with several entries, these are the worst entry and the largest multiplier.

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
        opt: Optimizer,
        log_dir: LogDir,
        game: Game | None = None,
        every: int = 100,
        *,
        prefix: str = "vi",
        limits: Limits | None = None,
    ) -> None:
        checks.instance("opt", opt, Optimizer, "vi.AutoMinMax(model.parameters())")
        checks.instance("prefix", prefix, str, '"generator"')
        if limits is not None:
            checks.instance("limits", limits, Limits, "vi.Limits(model.parameters())")
        self.latest: dict[str, float] = {}
        self._every, self._prefix, self._limits = checks.count("every", every), prefix, limits
        self._watch: MethodWatch | OptimizerWatch
        if isinstance(opt, Method):
            self._watch = MethodWatch(opt, game, every, self._after_iteration)
        else:
            self._watch = OptimizerWatch(opt, game, every, self._after_iteration)
        self._written, self._is_open = self._watch.iteration, True
        self._exit = ExitStack()
        self.writer = self._exit.enter_context(open_writer(log_dir))
        self._exit.enter_context(self._watch.attached())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._close(with_last_record=error_type is None)

    def close(self) -> None:
        """Record what is known of the last iteration, and stop watching."""
        self._close(with_last_record=True)

    def _close(self, *, with_last_record: bool) -> None:
        was_open, self._is_open = self._is_open, False
        with self._exit:
            if was_open and with_last_record:
                self._write()

    def _after_iteration(self) -> None:
        if self._watch.iteration % self._every == 0:
            self._write()

    def _write(self) -> None:
        now = self._watch.iteration
        if now == self._written:
            return
        for name, value, iteration in (*self._watch.records(self._written), *self._of_limits(now)):
            self.writer.add_scalar(tag := f"{self._prefix}/{name}", value, iteration)
            self.latest[tag] = value
        self._written = now

    def _of_limits(self, now: int) -> Iterator[Record]:
        for name, curves in self._limits._curves().items() if self._limits else ():
            for curve, value in curves.items():
                yield f"limits/{name}/{curve}", value, now
