"""What the monitor reads from any other optimizer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_vi.games import Game
from torch_vi.monitor.methods import Record
from torch_vi.tensors.precision import gradient_norm


class OptimizerWatch:
    """An iteration is a call of `step()`. Their count goes on from that in a loaded state."""

    def __init__(
        self, opt: Optimizer, game: Game | None, every: int, after_iteration: Callable[[], None]
    ) -> None:
        if game is not None:
            raise TypeError(
                f"{type(opt).__name__} ignores a game's constraints, so its gap would mislead. For "
                "plain Adam or SGD on a game, use vi.GradientDescentAscent"
            )
        while isinstance(inner := getattr(opt, "optimizer", None), Optimizer):
            opt = inner  # Accelerate's wrapper has no hooks of its own
        self._opt, self._every, self._after_iteration = opt, every, after_iteration
        self.iteration = max((int(state.get("step", 0)) for state in opt.state.values()), default=0)
        self._observed: dict[int, float] = {}

    @contextmanager
    def attached(self) -> Iterator[None]:
        with self._opt.register_step_post_hook(self._after_step):
            yield

    def records(self, since: int) -> Iterator[Record]:
        yield "operator_calls", self.iteration, self.iteration
        for iteration, residual in self._observed.items():
            if iteration > since:
                yield "residual", residual, iteration

    def _after_step(self, *_: Any) -> None:
        self.iteration += 1
        if self.iteration % self._every == 0 or not self._observed:
            tensors = (p for group in self._opt.param_groups for p in group["params"])
            norms = [_norm(p.grad) for p in tensors if p.grad is not None]
            self._observed = {self.iteration: float(torch.tensor(norms).norm())}
        self._after_iteration()


def _norm(gradient: Tensor) -> float:
    norm = gradient_norm(gradient)
    return float(norm.full_tensor() if hasattr(norm, "full_tensor") else norm)
