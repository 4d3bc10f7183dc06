"""The monitor itself: when it records, and where to."""

from collections.abc import Iterator
from contextlib import ExitStack, nullcontext
from typing import Self

from torch.optim import Optimizer

from torch_vi._utils import checks
from torch_vi._utils.tensorboard import LogDir, open_writer
from torch_vi.games import Game
from torch_vi.limits import Limits
from torch_vi.monitor.generators import Module, Sample
from torch_vi.monitor.methods import MethodWatch, Record
from torch_vi.monitor.optimizers import OptimizerWatch
from torch_vi.monitor.samples import SampleWatch
from torch_vi.optim import Method
from torch_vi.quality import Quality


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
        quality: with `sample`, its scores are written as `vi/quality/distance` and so on, beside a
            picture of fixed samples. They are for the optimizer's output, with BatchNorm's
            statistics renewed. Records are left out so that they take under 5% of the time.
        sample: takes a count, and returns that many samples in the form of the real data.
        keep_best: keep a copy of the generator of the lowest distance, for `export`.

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
        quality: Quality | None = None,
        sample: Sample | None = None,
        keep_best: bool = False,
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
        self._samples = _sample_watch(opt, quality, sample, keep_best)
        self._sampled = self._watch.iteration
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

    def export(self, generator: Module, *, best: bool = False) -> Module:
        """A copy of the generator that is ready for use, as the quality curves see it.

        It has the optimizer's averaged weights, BatchNorm's statistics for them, and is in `eval()`
        mode. With `best`, it is the one of the lowest distance so far. It also works after `close`.
        """
        if self._samples is None:
            raise ValueError("export needs a monitor that was given quality and sample")
        return self._samples.export(generator, best)

    def _close(self, *, with_last_record: bool) -> None:
        was_open, self._is_open = self._is_open, False
        with self._exit:
            if was_open and with_last_record:
                self._write()
                self._write_samples()

    def _after_iteration(self) -> None:
        if self._watch.iteration % self._every == 0:
            self._write()
            if self._samples and self._samples.is_due():
                self._write_samples()

    def _write_samples(self) -> None:
        now = self._watch.iteration
        if self._samples and now != self._sampled:
            scores, picture = self._samples.record()
            for name, value in scores._asdict().items():
                self._add(f"quality/{name}", value, now)
            self.writer.add_image(f"{self._prefix}/samples", picture, now)
            self._sampled = now

    def _write(self) -> None:
        now = self._watch.iteration
        if now == self._written:
            return
        for name, value, iteration in (*self._watch.records(self._written), *self._of_limits(now)):
            self._add(name, value, iteration)
        self._written = now

    def _add(self, name: str, value: float, iteration: int) -> None:
        self.writer.add_scalar(tag := f"{self._prefix}/{name}", value, iteration)
        self.latest[tag] = value

    def _of_limits(self, now: int) -> Iterator[Record]:
        for name, curves in self._limits._curves().items() if self._limits else ():
            for curve, value in curves.items():
                yield f"limits/{name}/{curve}", value, now


def _sample_watch(
    opt: Optimizer, quality: Quality | None, sample: Sample | None, keeps_best: bool
) -> SampleWatch | None:
    if quality is None and sample is None and not keeps_best:
        return None
    if not (isinstance(quality, Quality) and callable(sample)):
        raise TypeError(
            "the samples' curves need both quality=vi.Quality(real), and a function such as "
            "sample=lambda count: generator(torch.randn(count, 100))"
        )
    return SampleWatch(quality, sample, getattr(opt, "output", nullcontext), keeps_best)
