"""Looking at an oracle's batches without using them up."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.utils import data

from torch_vi._utils.sampling import copied
from torch_vi.oracles import MinibatchOracle, batch_source


class Preview:
    """While it is active, oracles hand out batches and yet keep their places in their epochs.

    The caller restores the random state.

    Attributes:
        has_drawn: whether any oracle was asked for a batch.
        has_drawn_ahead: whether a loader had to be advanced. Its oracle keeps those batches.
        is_drawing_ahead: whether that is happening now.
    """

    def __init__(self) -> None:
        self.has_drawn = self.has_drawn_ahead = self.is_drawing_ahead = False
        self._sources: dict[MinibatchOracle, Iterator[Any]] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        token = batch_source.set(self.batch)
        try:
            yield
        finally:
            batch_source.reset(token)
            self._sources.clear()  # a loader's workers end with its iterator

    def batch(self, oracle: MinibatchOracle) -> Any:
        self.has_drawn = True
        batch = next(self._sources.setdefault(oracle, self._batches(oracle)))
        return copied(batch)

    def _batches(self, oracle: MinibatchOracle) -> Iterator[Any]:
        if _has_independent_passes(oracle.loader):
            while True:
                yield from oracle.loader
        yield from tuple(oracle._drawn_ahead)
        while True:
            self.has_drawn_ahead = self.is_drawing_ahead = True
            oracle._drawn_ahead.append(oracle._read())
            self.is_drawing_ahead = False
            yield oracle._drawn_ahead[-1]


def _has_independent_passes(loader: Any) -> bool:
    """Whether a second pass is known to leave alone one that is under way, and all later ones."""
    if type(loader) is not data.DataLoader:
        return isinstance(loader, Sequence | Tensor) and len(loader) > 0
    samplers = (
        data.SequentialSampler,
        data.RandomSampler,
        data.SubsetRandomSampler,
        data.WeightedRandomSampler,
        data.DistributedSampler,
    )
    batches = loader.batch_sampler
    sampler = batches.sampler if type(batches) is data.BatchSampler else batches or loader.sampler
    return type(sampler) in samplers and not loader.persistent_workers
