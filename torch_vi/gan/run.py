"""The training loop, and all that it writes to its folder."""

import math
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from torch_vi._utils.tensorboard import open_writer
from torch_vi.games.gan import PLAYERS
from torch_vi.gan import files, pictures
from torch_vi.gan.evaluation import Evaluator
from torch_vi.gan.health import Diverged
from torch_vi.gan.stopping import Stopped, deferred_signals
from torch_vi.gan.training import Training
from torch_vi.optim import Method, OperatorError

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


class Run:
    """All processes train. Rank 0, which alone has an `evaluator`, also measures and writes.

    Attributes:
        result: how far it has come, with the quality at the latest evaluation.
    """

    _writer: "SummaryWriter"

    def __init__(
        self, training: Training, evaluator: Evaluator | None, folder: Path, result: files.RunRecord
    ) -> None:
        self.result = result
        self._training, self._evaluator, self._folder = training, evaluator, folder
        self._opt, self._settings, self._team = training.opt, training.settings, training.team
        self._saved = self._opt.iteration or None
        result.data = training.data.fingerprint
        self._is_out_of_time = False

    def train(self, on_iteration: Callable[[], None]) -> None:
        """Until the budget is spent. Raises `Stopped` after a signal, or `Diverged`."""
        try:
            self._train(on_iteration)
        except OSError as error:
            if error.errno is None:  # it names its file already
                raise
            raise type(error)(
                f"could not write to {self._folder}: {error.strerror}. The last checkpoint is kept"
            ) from error

    def _train(self, on_iteration: Callable[[], None]) -> None:
        # After a resume, TensorBoard hides what the interrupted run wrote past its checkpoint.
        purge_step = self._opt.iteration + 1 if self._opt.iteration else None
        # It reads its files in the order of their names, which tell the time only to the second.
        if any(self._folder.glob(f"events.out.tfevents.{int(time.time())}.*")):
            time.sleep(1 - time.time() % 1)
        with (
            deferred_signals() as received,
            open_writer(self._folder, purge_step=purge_step) as self._writer,
        ):
            try:
                self._look_at_the_clock()
                if self._is_over() or not self._opt.iteration:
                    self._save(evaluate=True)
                while not self._is_over():
                    self._stop_at(self._team.largest(received()))
                    self._iterate()
                    on_iteration()
            except (Diverged, OperatorError) as error:
                raise self._diverged(error) from None
            if number := received():  # too late to cut this run short, but not a comparison
                raise Stopped(f"{signal.Signals(number).name} came as the run finished", number)

    def _is_over(self) -> bool:
        return self._is_out_of_time or self._opt.operator_calls >= self._settings.calls

    def _look_at_the_clock(self) -> None:
        if (budget := self._settings.cpu_seconds) is not None:
            self._is_out_of_time = bool(self._team.largest(int(self.result.cpu_seconds >= budget)))

    def _is_due(self, every: int | None, *, ahead: int = 0) -> bool:
        return every is not None and (self._opt.iteration + ahead) % every == 0

    def _iterate(self) -> None:
        settings, training = self._settings, self._training
        wall, cpu = time.perf_counter(), time.process_time()
        # The last iteration is recorded too, and may take more calls than the others have.
        usual = self._opt.operator_calls / self._opt.iteration if self._opt.iteration else math.inf
        is_near_end = self._opt.operator_calls + 2 * usual >= settings.calls
        training.step(measure=is_near_end or self._is_due(settings.log_every, ahead=1))
        self.result.seconds += time.perf_counter() - wall
        self.result.cpu_seconds += time.process_time() - cpu
        self._look_at_the_clock()
        if self._is_over() or self._is_due(settings.log_every):
            self._log()
        evaluate = self._is_over() or self._is_due(settings.evaluate_every)
        if evaluate or self._is_due(settings.checkpoint_every):
            self._save(evaluate=evaluate)

    def _log(self) -> None:
        residuals = self._training.residuals
        self._add("loss/{}", {name: float(x) for name, x in self._training.game.losses.items()})
        self._add("vi/residual_{}", residuals)
        whole = math.hypot(*residuals.values())
        self._add("vi/{}", {"residual": whole, "operator_calls": self._opt.operator_calls})
        if augment := self._training.game.stabilizers.augment:
            self._add("augment/{}", {"probability": float(augment.probability)})
        if isinstance(self._opt, Method):
            for player, adapted in zip(PLAYERS, self._opt._adapted(), strict=True):
                self._add(f"vi/{{}}/{player}", adapted)

    def _add(self, tag: str, values: dict[str, float]) -> None:
        for name, value in values.items():
            self._writer.add_scalar(tag.format(name), value, self._opt.iteration)

    def _save(self, *, evaluate: bool) -> None:
        state = self._training.state()

        def write() -> None:
            assert self._evaluator is not None
            # The records come first: a resumed run makes none for the iterations that it skips.
            if evaluate:
                self._evaluate(self._evaluator)
            self._writer.flush()
            averaged = self._evaluator.averaged_generator()
            files.save_checkpoint(self._folder, {**state, "averaged_generator": averaged})
            self.result.status = "finished" if self._is_over() else "unfinished"
            self.result.calls, self.result.message = self._opt.operator_calls, ""
            self.result.iterations = self._opt.iteration
            files.save_result(self._folder, self.result)

        self._team.by_first(write)
        self._saved = self._opt.iteration

    def _evaluate(self, evaluator: Evaluator) -> None:
        evaluation = evaluator()
        self.result.quality = evaluation.quality
        self.result.features, self.result.samples = self._settings.features, self._settings.samples
        self.result.judge = self._settings.of_judge()
        self._add("quality/{}", evaluation.quality)
        if evaluation.gap_estimate is not None:
            self._add("vi/{}", {"gap_estimate": evaluation.gap_estimate})
        real = pictures.draw(evaluation.real)
        generated = pictures.draw(evaluation.generated, frame=evaluation.real)
        self._writer.add_image("samples", generated, self._opt.iteration)
        both = pictures.side_by_side({"real": real, "generated": generated})
        pictures.save(both, self._folder / files.PICTURE)

    def _stop_at(self, number: int) -> None:
        if not number:
            return
        if self._saved != self._opt.iteration:
            self._save(evaluate=False)
        raise Stopped(
            f"{signal.Signals(number).name} stopped the run, which is saved at iteration "
            f"{self._opt.iteration:,} in {self._folder}",
            number,
        )

    def _diverged(self, cause: Exception) -> Diverged:
        self.result.status = "diverged"
        self.result.message = f"after iteration {self._opt.iteration:,}, {cause}"
        if self._evaluator:
            with suppress(OSError):  # the cause matters more
                files.save_result(self._folder, self.result)
        if self._saved is None:
            return Diverged(f"{self.result.message}. Check the model")
        return Diverged(
            f"{self.result.message}. The last good checkpoint, of iteration {self._saved:,}, is "
            "kept. Try a new run with a smaller optimizer.lr"
        )
