"""Cutting lists of tensors into tiles that stay in a CPU's cache from one pass to the next."""

from torch import Tensor

from torch_vi.tensors.memory import ORDINARY
from torch_vi.tensors.vector import Vector

_TILE = 2**19  # entries. Smaller tiles lose more to Python than they gain from the cache


def tiles(*columns: list[Tensor]) -> list[tuple[list[Tensor], ...]]:
    """Each tile's part of each column.

    The tensors at one position have one shape. Operations on a tile must go entry by entry. All
    tiles are cut at once, since the work on one drives Python's own code out of the cache.
    """
    sizes, first = [*map(Tensor.numel, columns[0])], columns[0][0]
    if sum(sizes) <= 4 * _TILE or not (first.is_cpu and type(first) in ORDINARY):
        return [columns]
    cut: list[list[tuple[Tensor, ...]]] = []
    rows, filled = [], 0
    for size, row in zip(sizes, zip(*columns, strict=True), strict=True):
        count = round(size / _TILE)
        if count > 1 and all(type(t) in ORDINARY and t.is_contiguous() for t in row):
            cut += ([piece] for piece in zip(*(t.view(-1).chunk(count) for t in row), strict=True))
            continue
        rows.append(row)
        filled += size
        if filled >= _TILE:
            cut.append(rows)
            rows, filled = [], 0
    return [tuple(map(list, zip(*tile, strict=True))) for tile in (*cut, rows) if tile]


def tiled(first: Vector, *others: Vector) -> list[list[Vector]]:
    """`tiles` of vectors, for the parameters that the first one has."""
    found = []
    for index, part in enumerate(first.parts):
        if not part:
            continue
        columns = [[vector.parts[index][i] for i in part] for vector in (first, *others)]
        for tile in tiles(*columns):
            found.append([Vector([dict(enumerate(column))]) for column in tile])
    return found
