"""Parameters of one shape with their eigenbases, stacked so that one operation serves them all."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_vi.optim._core.bases.plain import Batch, Options
from torch_vi.optim._core.state import LR_SPENT
from torch_vi.tensors import at_least_single, eigenbases

BASIS = {-3: "basis_0", -2: "basis_1", -1: "basis_2"}
COVARIANCE = {-3: "covariance_0", -2: "covariance_1", -1: "covariance_2"}
"""The names in a parameter's state, by the axis of its folded shape."""

_FLOOR = 1e-8  # of the mean second moment. Below it lies rounding, which Adam would blow up


def fold(parameter: Tensor, options: Options) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """A prox is exact only in a diagonal metric, so a group that has one gets no bases."""
    has_prox = options["constraint"] is not None or options["penalty"] is not None
    return eigenbases.fold(parameter.shape, 0 if has_prox else options["max_side"])


def stacks(batch: Batch) -> list["Stack"]:
    """Parameters share one if they take steps of one size too."""
    group = batch.group
    rows: dict[tuple[torch.Size, float | None], list[int]] = {}
    for row, position in enumerate(batch.positions):
        kind = group.parameters[position].shape, group.states[position].get(LR_SPENT)
        rows.setdefault(kind, []).append(row)
    return [Stack(batch, alike) for alike in rows.values()]


class Stack:
    """Some rows of a batch. Lists of tensors cover the whole batch, and a stack takes its own.

    Of a sharded parameter the lists hold this process's part, and the stack holds the whole. So
    every process computes the same bases.
    """

    def __init__(self, batch: Batch, rows: list[int]) -> None:
        self.group, self.rows = batch.group, rows
        self.positions = [batch.positions[row] for row in rows]
        self.parameter = batch.group.parameters[self.positions[0]]
        self.folded, axes = fold(self.parameter, batch.group.options)
        self.bases = {axis: _stacked(self._entries(BASIS[axis])) for axis in axes}

    def own(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [tensors[row] for row in self.rows]

    def rotate_(self, tensors: list[Tensor], *, back: bool = False) -> None:
        """Replace its entries of the list by new, contiguous tensors in at least float32."""
        if self.bases:
            parts = self._split(eigenbases.rotate(self._join(tensors), self.bases, back=back))
        elif back:
            return
        else:
            own = self.own(tensors)
            parts = [*own[0].new_empty(len(own), *own[0].shape, dtype=at_least_single(own[0]))]
            torch._foreach_copy_(parts, own)
        for row, part in zip(self.rows, parts, strict=True):
            tensors[row] = part

    def observe(self, field: list[Tensor], decay: float) -> None:
        """Count a value of F into the covariances."""
        joined = self._join(field)
        for axis in self.bases:
            covariance = _stacked(entries := self._entries(COVARIANCE[axis]))
            eigenbases.observe_(covariance, joined, axis, decay)
            _store(entries, covariance)

    def refresh(self, means: list[Tensor], *all_squares: list[Tensor]) -> None:
        """Renew the bases, and carry the moments into them."""
        turns = {}
        for axis, basis in self.bases.items():
            covariance = _stacked(self._entries(COVARIANCE[axis]))
            new = eigenbases.eigenvectors(covariance, otherwise=basis)
            turns[axis] = basis.mT @ new
            _store(self._entries(BASIS[axis]), new)
        carried = eigenbases.rotate(self._join(means), turns)
        torch._foreach_copy_(self.own(means), self._split(carried))
        # This is exact if the old coordinates were uncorrelated, as those of an eigenbasis are.
        shares = {axis: turn.square() for axis, turn in turns.items()}
        for squares in all_squares:
            carried = eigenbases.rotate(self._join(squares), shares)
            floor = _FLOOR * carried.mean([*range(-len(self.folded), 0)], keepdim=True)
            torch._foreach_copy_(self.own(squares), self._split(carried.maximum(floor)))

    def _entries(self, name: str) -> list[Tensor]:
        return [self.group.states[position][name] for position in self.positions]

    def _join(self, tensors: list[Tensor]) -> Tensor:
        own = self.own(tensors)
        if self.group.shards:
            own = [*map(self.group.whole, self.positions, own)]
        joined = _stacked(own)
        if joined.element_size() < 4:
            joined = joined.float()
        if self.folded == self.parameter.shape:
            return joined
        return joined.reshape(self.folded if len(own) == 1 else (len(own), *self.folded))

    def _split(self, joined: Tensor) -> list[Tensor]:
        shape, count = self.parameter.shape, len(self.rows)
        joined = joined.contiguous()
        if self.folded != shape:
            joined = joined.view(shape if count == 1 else (count, *shape))
        parts = [joined] if count == 1 else [*joined.unbind()]
        if shards := self.group.shards:
            pairs = zip(self.positions, parts, strict=True)
            parts = [shards[i].cut(part).contiguous() if i in shards else part for i, part in pairs]
        return parts


def _stacked(tensors: list[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.stack(tensors)


def _store(entries: list[Tensor], stacked: Tensor) -> None:
    if stacked is not entries[0]:
        torch._foreach_copy_(entries, [stacked] if len(entries) == 1 else stacked.unbind())
