"""The order in which training sees the data."""

from collections.abc import Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.gan.data.base import DataSet

Batch: TypeAlias = Tensor | tuple[Tensor, Tensor]
"""Data, or data and labels."""


class Batches:
    """Shuffled full batches without end. The order follows from the seed and `drawn` alone.

    `batch_size` counts over all processes. Each reads only its own share of a batch, and the
    shares in the order of the ranks make up the batch that a single process would draw.
    With `flip`, each image is mirrored from left to right in half of the epochs, at random.

    Attributes:
        drawn: the number of batches so far. Set it before iterating, to resume.
        batch_size: that of this process's share.
    """

    def __init__(
        self,
        data: DataSet,
        batch_size: int,
        seed: int,
        *,
        rank: int = 0,
        world_size: int = 1,
        labelled: bool = False,
        flip: bool = False,
    ) -> None:
        checks.count("batch_size", batch_size)
        if checks.count("rank", rank, minimum=0) >= checks.count("world_size", world_size):
            raise ValueError(f"rank must be below world_size, {world_size}, but is {rank}")
        if batch_size > len(data):
            items = "points" if len(data.shape) == 1 else "images"
            raise ValueError(
                f"batch_size is {batch_size}, but the data has {len(data)} {items}. "
                f"Set batch_size to at most {len(data)}"
            )
        if batch_size % world_size:
            raise ValueError(
                f"batch_size is {batch_size}, which {world_size} processes cannot share equally. "
                f"Set it to a multiple of {world_size}"
            )
        if flip and len(data.shape) != 3:
            raise ValueError("flip is for images, but the data holds points. Set flip=false")
        self.drawn = 0
        self._flip = flip
        self._data = data
        self._whole = batch_size
        self._seed = seed
        self._rank = rank
        self._labels = data.labels if labelled else None
        self.batch_size = batch_size // world_size

    def __iter__(self) -> Iterator[Batch]:
        per_epoch = len(self._data) // self._whole
        while True:
            epoch, first = divmod(self.drawn, per_epoch)
            shuffler = torch.Generator().manual_seed((self._seed * 1_000_003 + epoch) % 2**32)
            order = torch.randperm(len(self._data), generator=shuffler, device="cpu")
            shares = order[: per_epoch * self._whole].view(per_epoch, -1, self.batch_size)
            coins = torch.rand(len(order), generator=shuffler, device="cpu") if self._flip else None
            for indices in shares[first:, self._rank]:
                mirrored = None if coins is None else coins[indices] < 0.5
                batch = self._read(indices, mirrored)  # a batch that cannot be read does not count
                self.drawn += 1
                yield batch

    def epoch(self) -> Iterator[Batch]:
        """All the data in order, on every rank, in batches no larger than a rank's share."""
        for indices in torch.arange(len(self._data), device="cpu").split(self.batch_size):
            yield self._read(indices)
            if self._flip:  # the mirror images are half of what training sees
                yield self._read(indices, torch.ones_like(indices, dtype=torch.bool))

    def _read(self, indices: Tensor, mirrored: Tensor | None = None) -> Batch:
        data = self._data[indices]
        if mirrored is not None:
            data[mirrored] = data[mirrored].flip(-1)
        return data if self._labels is None else (data, self._labels[indices])
