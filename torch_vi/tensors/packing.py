"""Tensors of different shapes packed into one, so that each operation on a GPU serves them all.

A CPU gains nothing from that. There each tensor goes by itself, and stays in the cache.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

_MOST_PADDING = 4  # a table may have this many times the entries of its tensors,
_SMALL_TABLE = 2**20  # or this many entries


def is_dense(tensor: Tensor) -> bool:
    """Whether its entries fill a stretch of memory, in any order."""
    if tensor.is_contiguous():
        return True
    expected = 1
    for stride, size in sorted(zip(tensor.stride(), tensor.shape, strict=True)):
        if size > 1 and stride != expected:
            return False
        expected *= size
    return True


def alike(tensors: Sequence[Tensor], keys: Iterable[Any] = repeat(None)) -> Iterable[list[int]]:
    """The indices of the tensors that go together: one dtype, accelerator and key."""
    kinds: dict[Any, list[int]] = {}
    for index, (tensor, key) in enumerate(zip(tensors, keys, strict=False)):
        kind = index if tensor.is_cpu else (tensor.dtype, tensor.device, key)
        kinds.setdefault(kind, []).append(index)
    return kinds.values()


class Flat:
    """The entries of some `alike` tensors in one vector, in which each tensor has a segment."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._tensors, self._sizes = tensors, [*map(Tensor.numel, tensors)]

    def join(self, tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
        """The vector for tensors of these shapes. Of a single tensor it may be a view."""
        if len(tensors) == 1:
            return tensors[0].reshape(-1).to(dtype)
        vector = tensors[0].new_empty(sum(self._sizes), dtype=dtype)
        torch._foreach_copy_(self.split(vector), [*tensors])
        return vector

    def split(self, vector: Tensor) -> list[Tensor]:
        """Views in the tensors' shapes."""
        return [*map(Tensor.view_as, vector.split_with_sizes(self._sizes), self._tensors)]

    def spread(self, values: Tensor) -> Tensor:
        """One value for each tensor, repeated over its segment."""
        return values if len(self._sizes) == 1 else values.index_select(0, self._owners)

    def sums(self, rows: Tensor) -> Tensor:
        """Each segment's sum in each row of a matrix that has no negative entry."""
        if len(self._sizes) == 1:  # row by row, so that each thread sums the part that it wrote
            return torch.stack([row.sum(0, keepdim=True) for row in rows.unbind()])
        segments = rows.view(-1).split_with_sizes(self._sizes * len(rows))
        return torch.stack(torch._foreach_norm(segments, 1)).view(len(rows), -1)

    @cached_property
    def _owners(self) -> Tensor:
        return _repeated(range(len(self._sizes)), self._sizes, self._tensors[0].device)


def cast(tensors: list[Tensor], dtypes: list[torch.dtype]) -> list[Tensor]:
    """Each tensor in its dtype. Those that have it already are not copied."""
    if [tensor.dtype for tensor in tensors] == dtypes:
        return tensors
    result = [*tensors]
    for indices in alike(tensors, dtypes):
        own, dtype = [tensors[index] for index in indices], dtypes[indices[0]]
        if len(own) == 1:
            result[indices[0]] = own[0].to(dtype)
        elif own[0].dtype is not dtype:
            flat = Flat(own)
            for index, copy in zip(indices, flat.split(flat.join(own, dtype)), strict=True):
                result[index] = copy
    return result


def by_rows(function: Callable[..., Tensor], *columns: tuple[list[Tensor], float]) -> list[Tensor]:
    """For each i, `function(tensors[i], ...)`, which must treat each row by itself.

    Rows lie along the last dimension. Each list of tensors comes with the value that may be put
    before a short row without changing the function's result for that row.
    """
    results = [*columns[0][0]]
    for indices in _tables(columns[0][0]):
        if len(indices) == 1:
            results[indices[0]] = function(*(tensors[indices[0]] for tensors, _ in columns))
            continue
        own = [[tensors[index] for index in indices] for tensors, _ in columns]
        flat, places = Flat(own[0]), _places(own[0])
        vectors = [
            torch.nn.functional.pad(flat.join(tensors, tensors[0].dtype), (1, 0), value=padding)
            for tensors, (_, padding) in zip(own, columns, strict=True)
        ]
        table = function(*(vector.take(places) for vector in vectors))
        vector = table.new_empty(len(vectors[0])).scatter_(0, places.view(-1), table.reshape(-1))
        for index, result in zip(
            indices, flat.split(vector.narrow(0, 1, len(vector) - 1)), strict=True
        ):
            results[index] = result
    return results


def _tables(tensors: list[Tensor]) -> list[list[int]]:
    """Which tensors share a table. Very long rows would pad many short ones too much."""
    tables: list[list[int]] = []
    for indices in alike(tensors):
        rows = entries = 0
        for order, index in enumerate(sorted(indices, key=lambda i: tensors[i].shape[-1])):
            size, width = tensors[index].numel(), tensors[index].shape[-1]
            rows, entries = rows + size // max(1, width), entries + size
            if not order or rows * width > max(_MOST_PADDING * entries, _SMALL_TABLE):
                rows, entries = size // max(1, width), size
                tables.append([])
            tables[-1].append(index)
    return tables


def _places(tensors: list[Tensor]) -> Tensor:
    """For each cell of the table, its entry in the joined tensors from 1 on, or 0 for padding."""
    widths, device = [tensor.shape[-1] for tensor in tensors], tensors[0].device
    heights = [tensor.shape[:-1].numel() for tensor in tensors]
    distances_to_end = torch.arange(max(widths), 0, -1, device=device)
    is_entry = distances_to_end <= _repeated(widths, heights, device).unsqueeze(1)
    return is_entry.view(-1).cumsum(0).view_as(is_entry).mul_(is_entry)


def _repeated(values: Sequence[int], counts: Sequence[int], device: torch.device) -> Tensor:
    """It is made on the device, since a copy from the host would wait for the work before it."""
    numbers = torch.arange(max(values) + 1, dtype=torch.int32, device=device)
    pairs = zip(values, counts, strict=True)
    return torch.cat([numbers.as_strided([count], [0], value) for value, count in pairs])
