"""One run of one task."""

import math
import time

import torch

from suite.tasks import Task
from suite.tasks.parts import Make

AVERAGED_SHARE = 0.05


def train(task: Task, make: Make, seed: int, turns: int) -> tuple[float, float]:
    """Returns the score of the averaged weights, and the CPU seconds of the training alone.

    The average is exponential, with a horizon of a twentieth of the run. BatchNorm is scored with
    the statistics of large batches, as its running ones do not belong to the averaged weights.
    A run that diverges scores infinity.
    """
    torch.set_num_threads(1)
    # Denormal numbers slow a CPU down severalfold, and would make the times depend on luck.
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    game = task.build(make)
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
