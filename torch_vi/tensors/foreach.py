"""Operations on lists of tensors that CUDA's `_foreach` kernels get wrong, or take one by one.

Those kernels serve a whole list only if all operands have one dtype, and each row has one layout.
A CPU goes tensor by tensor in any case.
"""

from collections.abc import Sequence
from operator import attrgetter

import torch
from torch import Tensor

from torch_vi.tensors.packing import alike, cast, is_dense
from torch_vi.tensors.scalars import Number

_dtype, _width = attrgetter("dtype"), attrgetter("itemsize")


def copy_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Until about torch 2.10, CUDA's kernel writes all targets in the dtype of the first."""
    if targets[0].is_cpu:
        torch._foreach_copy_([*targets], [*sources])
        return
    for rows in alike(targets, map(_dtype, sources)):
        torch._foreach_copy_([targets[row] for row in rows], [sources[row] for row in rows])


def times(tensors: list[Tensor], factor: Number) -> list[Tensor]:
    if not isinstance(factor, Tensor) or tensors[0].is_cpu:
        return [*torch._foreach_mul(tensors, factor)]
    products: dict[int, Tensor] = {}
    for rows in alike(tensors):
        own = [tensors[row] for row in rows]
        products.update(zip(rows, torch._foreach_mul(own, factor.to(own[0].dtype)), strict=True))
    return [products[row] for row in range(len(tensors))]


def scale_(tensors: list[Tensor], factor: Number) -> None:
    if not isinstance(factor, Tensor) or tensors[0].is_cpu:
        torch._foreach_mul_(tensors, factor)
        return
    for rows in alike(tensors):
        torch._foreach_mul_([tensors[row] for row in rows], factor.to(tensors[rows[0]].dtype))


def add_scaled_(targets: list[Tensor], sources: list[Tensor], factor: Number) -> None:
    """Add factor·source to each target."""
    if isinstance(factor, Tensor):
        sources, factor = times(sources, factor), 1.0
    if len(targets) == 1:  # as in most games, where the list's overhead would double the time
        targets[0].add_(sources[0], alpha=factor)
    elif targets[0].is_cpu:
        torch._foreach_add_(targets, sources, alpha=factor)
    else:
        dtypes = [max(a.dtype, b.dtype, key=_width) for a, b in zip(targets, sources, strict=True)]
        sums = cast(targets, dtypes)
        torch._foreach_add_(sums, cast(sources, dtypes), alpha=factor)
        if sums is not targets:
            copy_(targets, sums)


def operands(numbers: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    """One number, or one for each tensor, as a list to combine with the tensors entry by entry.

    On an accelerator each fills a tensor of the same layout, since the kernels do not broadcast.
    """
    dtypes = set(map(_dtype, tensors))
    by_dtype = {dtype: numbers.to(dtype).expand(len(tensors)).unbind() for dtype in dtypes}
    result = [by_dtype[tensor.dtype][row] for row, tensor in enumerate(tensors)]
    for rows in alike(tensors):
        if len(rows) > 1 and all(is_dense(tensors[row]) for row in rows):
            sizes = [tensors[row].numel() for row in rows]
            memory = torch.cat([result[row].expand(tensors[row].numel()) for row in rows])
            for row, piece in zip(rows, memory.split_with_sizes(sizes), strict=True):
                result[row] = piece.as_strided(tensors[row].shape, tensors[row].stride())
    return result
