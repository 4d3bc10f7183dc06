"""When CUDA serves a whole list of tensors at once, after torch's `ATen/native/ForeachUtils.h`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_vi.tensors.packing import is_dense


def launches(operation: Any, arguments: Sequence[Any]) -> int:
    """1, or one for each tensor if a `_foreach` operation leaves CUDA's fast path.

    Beyond this count, the fast path launches once more for each few dozen tensors.
    """
    name = operation.__name__
    if not name.startswith("_foreach_"):
        return 1
    lists = [a for a in arguments if isinstance(a, list | tuple) and isinstance(a[0], Tensor)]
    first = lists[0][0]
    scalars = [argument for argument in arguments if isinstance(argument, Tensor)]
    may_cast = name.startswith("_foreach_copy_")
    is_fast = (
        all(scalar.dtype == first.dtype for scalar in scalars)
        and all(t.dtype == (own[0] if may_cast else first).dtype for own in lists for t in own)
        and all(map(is_dense, lists[0]))
        and all(len({*map(_layout, row)}) == 1 for row in zip(*lists, strict=True))
    )
    return 1 if is_fast else len(lists[0])


def _layout(tensor: Tensor) -> tuple[tuple[int, int], ...]:
    """Each dimension's size and stride. That of a dimension of one entry does not matter."""
    pairs = zip(tensor.shape, tensor.stride(), strict=True)
    return tuple((size, stride if size > 1 else 0) for size, stride in pairs)
