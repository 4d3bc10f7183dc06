"""Real data in batches, from a tensor, a data set or a loader."""

from collections.abc import Iterator, Mapping, Sized
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

BATCH = 100


def batches(real: Any, most: int) -> Iterator[Tensor]:
    """A random choice of `most`. What can only be iterated gives all, so its order is harmless.

    It draws from the global random state.
    """
    if hasattr(real, "__array__"):
        real = torch.as_tensor(real if isinstance(real, Tensor) else real.__array__())
        if not real.ndim:
            raise ValueError("the real data must have a first dimension that counts the samples")
        for part in torch.randperm(len(real), device="cpu")[:most].split(BATCH):
            yield real[part].detach()
    elif isinstance(real, Dataset) and not isinstance(real, IterableDataset):
        assert isinstance(real, Sized)
        for part in torch.randperm(len(real), device="cpu")[:most].split(BATCH):
            yield torch.stack([data_of(real[i]) for i in part.tolist()])
    elif isinstance(real, IterableDataset):
        items = map(data_of, islice(real, most))
        while group := [*islice(items, BATCH)]:
            yield torch.stack(group)
    else:
        count = 0
        for batch in map(data_of, real):
            yield batch
            if (count := count + len(batch)) >= 10 * most:  # a loader may never end
                return


def data_of(item: Any) -> Tensor:
    """Of data with labels, the data come first."""
    if isinstance(item, Mapping):
        item = [*item.values()]
    if isinstance(item, tuple | list) and item and hasattr(item[0], "__len__"):
        item = item[0]
    try:
        return torch.as_tensor(item).detach()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"samples must be tensors or arrays, not {type(item).__name__}. Give a data set the "
            "transform that training uses"
        ) from None
