"""An estimate of a GAN's duality gap, after Grnarova et al. (2019).

Each player in turn takes a few Adam steps against the other, who stands still. The estimate is the
sum of what they gain, each in its own loss: for a zero-sum game, max f(G, ·) − min f(·, D). A few
steps find less than a best response would, so it tends to be too low, and is no certificate.
"""

import copy
from collections.abc import Sequence

import torch

from torch_vi._utils.sampling import seeded_aside
from torch_vi.constraints import Constraint
from torch_vi.games import GAN
from torch_vi.games.gan import BOTH
from torch_vi.optim import GradientDescentAscent

_STEP_SIZE = 1e-3  # the same in every run, so that estimates can be compared
TEST_BATCHES = 4


def estimate_gap(
    training: GAN, test: GAN, steps: int, constraints: Sequence[Constraint | None]
) -> float:
    """Two games on the same networks, which end as they began. `test` has batches of its own.

    Its loader must start over after `TEST_BATCHES`, so that each loss is taken on the same data.
    """
    start = copy.deepcopy([training.G.state_dict(), training.D.state_dict()])
    gap = 0.0
    for block in BOTH:
        before = _loss(test, block)
        group = training.param_groups()[block] | {"constraint": constraints[block]}
        opt = GradientDescentAscent([group], lr=_STEP_SIZE, base="adam", betas=(0.5, 0.999))
        for _ in range(steps):
            training((block,))
            opt.step()
        gain = before - _loss(test, block)
        gap += 0.0 if gain < 0 else gain  # staying is a response too, and a NaN has to show
        training.G.load_state_dict(start[0])
        training.D.load_state_dict(start[1])
    return gap


def _loss(game: GAN, block: int) -> float:
    with seeded_aside(1, next(game.G.parameters()).device):
        return float(torch.stack([game((block,)) for _ in range(TEST_BATCHES)]).mean())
