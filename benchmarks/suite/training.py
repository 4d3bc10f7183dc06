"""One run of one task."""

import math
import time
from collections.abc import Iterable

import torch
from torch import Tensor

from suite.optimizers import JOINT_METHODS, Entrant
from suite.tasks import Task
from suite.tasks.parts import Game

AVERAGED_SHARE = 0.05


def train(task: Task, entrant: Entrant, seed: int, turns: int) -> tuple[float, float]:
    """Returns the score of the averaged weights, and the CPU seconds of the training alone.

    The average is exponential, with a horizon of a twentieth of the run. BatchNorm is scored with
    the statistics of large batches, as its running ones do not belong to the averaged weights.
    A run that diverges scores infinity.
    """
    torch.set_num_threads(1)
    # Denormal numbers slow a CPU down severalfold, and would make the times depend on luck.
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    is_joint = entrant.optimizer in JOINT_METHODS
    game = _played_jointly(task, entrant) if is_joint else task.build(entrant.make)
    turns //= 2 if is_joint else 1
    weights = [parameter.detach() for parameter in game.model.parameters()]
    averages = [weight.clone() for weight in weights]
    rate = min(1.0, 1 / (AVERAGED_SHARE * turns))

    start = time.process_time()
    for _ in range(turns):
        game.turn()
        torch._foreach_lerp_(averages, weights, rate)
    seconds = time.process_time() - start

    torch._foreach_copy_(weights, averages)
    torch.manual_seed(0)
    with torch.no_grad():
        score = game.score()
    return (score if math.isfinite(score) else math.inf), seconds


class _Collector:
    """Stands in for a player's optimizer, so that a turn of the loop only adds up gradients."""

    def __init__(self, params: Iterable[Tensor], adversary: bool) -> None:
        self.param_groups = [{"params": list(params), "adversary": adversary}]

    def zero_grad(self) -> None:
        pass

    def step(self) -> None:
        pass


def _played_jointly(task: Task, entrant: Entrant) -> Game:
    """A turn of this game is an iteration of the method, whose closure is the task's turn."""
    groups = []

    def make(params: Iterable[Tensor], adversary: bool) -> _Collector:
        groups.extend((collector := _Collector(params, adversary)).param_groups)
        return collector

    game = task.build(make)
    opt = JOINT_METHODS[entrant.optimizer](groups, base="auto", **entrant.options)

    def closure() -> None:
        opt.zero_grad()
        game.turn()

    return game._replace(turn=lambda: opt.step(closure))
