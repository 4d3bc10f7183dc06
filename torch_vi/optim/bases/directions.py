"""The copy of F that a chain's transforms work on."""

import math
from functools import cache
from typing import NamedTuple, Self

from torch import Tensor

from torch_vi.optim._core.base import Bundle
from torch_vi.tensors import at_least_single, foreach


class Block(NamedTuple):
    """Rows of a bundle whose tensors are matrices of one shape. A shard is in no block."""

    rows: list[int]
    matrices: Tensor
    """Their directions as (tensors, outputs, inputs), in the same memory."""


class Directions(list[Tensor]):
    """A contiguous tensor in at least float32 for each of a bundle's parameters.

    All lie in the vector `memory`, which is the step's one temporary of the model's size.
    """

    def __init__(self, tensors: list[Tensor], blocks: list[Block], memory: Tensor) -> None:
        super().__init__(tensors)
        self.blocks, self.memory = blocks, memory

    @classmethod
    def of(cls, bundle: Bundle) -> Self:
        # An accelerator's allocator keeps freed memory at hand. A CPU would fault it in anew.
        if bundle.points[0].is_cpu:
            directions = cls(
                *bundle.group.kept((cls, *bundle.positions), lambda: _allocate(bundle))
            )
        else:
            directions = cls(*_allocate(bundle))
        foreach.copy_(directions, bundle.field)
        return directions


@cache
def as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    """A tensor's numbers of outputs and inputs. A vector has one input.

    A modulated convolution's weight has five dimensions, and begins with a 1 for the batch.
    """
    if len(shape) == 5 and shape[0] == 1:
        shape = shape[1:]
    return (shape[0], math.prod(shape[1:])) if shape else (1, 1)


def _allocate(bundle: Bundle) -> tuple[list[Tensor], list[Block], Tensor]:
    points, shards = bundle.points, bundle.group.shards
    by_shape: dict[tuple[int, int] | None, list[int]] = {}
    for row, (position, point) in enumerate(zip(bundle.positions, points, strict=True)):
        by_shape.setdefault(None if position in shards else as_matrix(point.shape), []).append(row)

    memory = points[0].new_empty(sum(map(Tensor.numel, points)), dtype=at_least_single(points[0]))
    tensors, blocks, end = {}, [], 0
    for shape, rows in by_shape.items():
        start = end
        for row in rows:
            tensors[row] = memory[end : (end := end + points[row].numel())].view(points[row].shape)
        if shape:
            blocks.append(Block(rows, memory[start:end].view(len(rows), *shape)))
    return [tensors[row] for row in range(len(points))], blocks, memory
