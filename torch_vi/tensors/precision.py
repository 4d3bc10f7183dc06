"""The dtypes in which sums and averages are taken."""

import torch
from torch import Tensor


def at_least_single(tensor: Tensor) -> torch.dtype:
    """For running averages and projections, which stall or drift in half precision."""
    return torch.promote_types(tensor.dtype, torch.float32)


def widest(tensor: Tensor) -> torch.dtype:
    """For norms and inner products, whose squares leave the range of float32."""
    return torch.float32 if tensor.is_mps else torch.float64
