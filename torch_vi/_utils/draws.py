"""Random numbers that follow from a seed and a count alone.

Nothing but the seed has to be saved, a step that fails uses nothing up, and a method can look at
a later iteration's draw in advance.
"""

import bisect
import itertools
import random
from collections.abc import Iterable
from typing import Any

import torch

from torch_vi._utils.distributed import is_distributed


def default_seed() -> int:
    """The last one given to `torch.manual_seed`. Processes must agree, and often seed by rank."""
    return 0 if is_distributed() else torch.initial_seed()


def seed_from(generator: Any) -> int:
    """One draw from `generator`, if there is one."""
    if generator is None:
        return default_seed()
    if not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, such as torch.Generator().manual_seed(0), "
            f"not {generator!r}"
        )
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


def uniform(seed: int, purpose: str, count: int) -> float:
    """A number in [0, 1). Python keeps it the same from version to version."""
    return random.Random(f"{seed} {purpose} {count}").random()


def weighted(seed: int, purpose: str, count: int, weights: Iterable[float]) -> int:
    """An index into `weights`, each as likely as its weight says."""
    edges = list(itertools.accumulate(weights))
    return bisect.bisect(edges, edges[-1] * uniform(seed, purpose, count), hi=len(edges) - 1)
