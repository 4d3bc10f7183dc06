"""A run's progress bar and TensorBoard curves."""

import math
from contextlib import ExitStack

from torch_vi._utils import checks
from torch_vi._utils.progress import progress_bar
from torch_vi._utils.tensorboard import LogDir, open_writer
from torch_vi.games import Game
from torch_vi.games.base import has_gap


class Reports:
    """Both show the best point so far. TensorBoard's step axis counts operator calls."""

    def __init__(
        self, stack: ExitStack, game: Game, total: int, *, progress: bool, monitor: LogDir | None
    ) -> None:
        self._measure = "gap" if has_gap(game) else "residual"
        self._writer = None if monitor is None else stack.enter_context(open_writer(monitor))
        self._bar = None
        if checks.flag("progress", progress):
            form = "{n:,} of at most {total:,} calls, {elapsed}{postfix}"
            self._bar = stack.enter_context(
                progress_bar(extra="solve", total=total, bar_format=form)
            )

    def add(self, calls: float, error: float) -> None:
        step = math.ceil(calls)
        if self._bar is not None:
            self._bar.set_postfix_str(f"{self._measure} {error:.1e}", refresh=False)
            self._bar.update(step - self._bar.n)
        if self._writer is not None:
            self._writer.add_scalar("vi/operator_calls", step, step)
            self._writer.add_scalar(f"vi/{self._measure}", error, step)

    def finish(self, calls: float, gap: float | None, residual: float) -> None:
        self.add(calls, residual if gap is None else gap)
        if self._writer is not None and gap is not None:
            self._writer.add_scalar("vi/residual", residual, math.ceil(calls))
