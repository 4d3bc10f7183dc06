"""Sums and averages, which are taken in wider dtypes than the tensors' own."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_vi.tensors.packing import Flat, alike
from torch_vi.tensors.sharded import is_sharded

_PIECE = 2**18  # entries
_TF32 = 2.0**-10


def at_least_single(tensor: Tensor) -> torch.dtype:
    """For running averages and projections, which stall or drift in half precision."""
    return torch.float64 if tensor.dtype is torch.float64 else torch.float32


def widest(tensor: Tensor) -> torch.dtype:
    """For norms and inner products, whose squares leave the range of float32."""
    return torch.float32 if tensor.is_mps else torch.float64


def widened(tensor: Tensor) -> Tensor:
    """In float64. MPS has none, so from there the tensor goes to the CPU."""
    return (tensor.cpu() if tensor.is_mps else tensor).double()


def product_rounding(tensor: Tensor) -> float:
    """The relative rounding of the factors in a product with this tensor, under torch's settings.

    TF32 and autocast cut float32 short. Autocast is seen only if it is on at this moment.
    """
    kind = tensor.device.type
    if tensor.dtype is not torch.float32:
        return torch.finfo(tensor.dtype).eps
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return torch.finfo(torch.get_autocast_dtype(kind)).eps
    try:
        is_kernel = tensor.is_cuda and tensor.ndim > 2 and torch.backends.cudnn.allow_tf32
        setting = torch.get_float32_matmul_precision()
    except RuntimeError:  # torch refuses these questions once a script has set `fp32_precision`
        return _TF32
    if setting == "medium":
        return torch.finfo(torch.bfloat16).eps
    return _TF32 if setting == "high" or is_kernel else torch.finfo(torch.float32).eps


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else nullcontext()


def gradient_norm(gradient: Tensor) -> Tensor:
    """In at least single precision. It may be sparse, and the result stays on its device."""
    values = gradient.coalesce().values() if gradient.is_sparse else gradient
    wide = torch.promote_types(values.dtype, torch.float32)
    length: Tensor = torch.linalg.vector_norm(values.detach(), dtype=wide)
    return length


def norm(tensor: Tensor) -> float:
    """The Euclidean norm, in the widest dtype. It waits for the device."""
    dtype = widest(tensor)
    return math.hypot(*(float(vector_norm(piece, dtype=dtype)) for (piece,) in _pieces(tensor)))


def norms(tensors: list[Tensor], origins: list[Tensor] | None = None) -> list[Tensor]:
    """Numbers whose root sum of squares is the norm of the tensors, less the origins."""
    found: list[Tensor] = []
    for first, *second in _batches(tensors, *[origins] if origins else []):
        values = torch._foreach_sub(first, *second) if second else first
        found += torch._foreach_norm(values, 2, dtype=widest(first[0]))
    return found


def products(tensors: list[Tensor], others: list[Tensor]) -> list[Tensor]:
    """Numbers whose sum is the inner product."""
    found = []
    for first, second in _batches(tensors, others):
        flat, dtype = Flat(first), widest(first[0])
        found.append((flat.join(first, dtype) * flat.join(second, dtype)).sum())
    return found


def _batches(*columns: list[Tensor]) -> Iterator[list[list[Tensor]]]:
    """On an accelerator all tensors at once, and on a CPU one piece after another."""
    for indices in alike(columns[0]):
        own = [[column[index].detach() for index in indices] for column in columns]
        if len(indices) > 1:
            yield own
        else:
            yield from ([[piece] for piece in row] for row in _pieces(*chain(*own)))


def _pieces(*tensors: Tensor) -> Iterable[Sequence[Tensor]]:
    """A CPU widens a tensor by copying it, which is several times as fast within its cache."""
    first = tensors[0]
    is_large = first.numel() > _PIECE and first.is_cpu and not is_sharded(first)
    if not (is_large and all(map(Tensor.is_contiguous, tensors))):
        return [tensors]
    return zip(*(tensor.view(-1).split(_PIECE) for tensor in tensors), strict=True)
