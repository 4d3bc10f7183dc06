"""Data sets, and their order of batches."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi import _checks


class DataSet(NamedTuple):
    images: Tensor
    """float32, of shape (count, channels, height, width), in [-1, 1]."""
    labels: Tensor
    """Each image's class. Only the measures of quality see them."""


def digits() -> DataSet:
    """The 1,797 handwritten 8 × 8 digits of Alpaydin and Kaynak, which ship with scikit-learn."""
    bunch = _checks.optional_module("sklearn.datasets", extra="gan").load_digits()
    images = torch.tensor(bunch.images, dtype=torch.float32).unsqueeze(1)
    return DataSet(images / 8 - 1, torch.tensor(bunch.target))


DATA_SETS: Mapping[str, Callable[[], DataSet]] = {"digits": digits}


class Batches:
    """Shuffled full batches without end. The order follows from the seed and `drawn` alone.

    Attributes:
        drawn: the number of batches so far. Set it before iterating, to resume.
    """

    def __init__(self, images: Tensor, batch_size: int, seed: int) -> None:
        if batch_size > len(images):
            raise ValueError(f"batch_size is {batch_size}, but the data has {len(images)} images")
        self.drawn = 0
        self._images = images
        self._batch_size = batch_size
        self._seed = seed

    def __iter__(self) -> Iterator[Tensor]:
        per_epoch = len(self._images) // self._batch_size
        while True:
            epoch, first = divmod(self.drawn, per_epoch)
            shuffler = torch.Generator().manual_seed((self._seed * 1_000_003 + epoch) % 2**32)
            order = torch.randperm(len(self._images), generator=shuffler)
            for indices in order.split(self._batch_size)[first:per_epoch]:
                self.drawn += 1
                yield self._images[indices]
