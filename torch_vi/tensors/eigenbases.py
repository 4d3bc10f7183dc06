"""The linear algebra of a preconditioner that has one orthogonal basis for each side of a tensor.

A tensor is first *folded* to at most three sides. `bases` maps some of those axes to a matrix whose
columns are the basis.
"""

import math
import warnings
from collections.abc import Mapping
from functools import cache

import torch
from torch import Tensor

_JITTER = 1e-7  # of the trace. It keeps denormal numbers, which are slow, out of the solver


@cache
def fold(shape: tuple[int, ...], max_side: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The folded shape, and the axes of it that are small enough to have a basis.

    A convolution's weight becomes a matrix, or (outputs, inputs, kernel) if that would be too wide.
    """
    sides = [side for side in shape if side != 1] or [1]
    if len(sides) > 2:
        columns = math.prod(sides[1:])
        sides[1:] = [columns] if columns <= max_side else [sides[1], columns // sides[1]]
    axes = (axis for axis, side in enumerate(sides) if 1 < side <= max_side and all(sides))
    return tuple(sides), tuple(axes)


def rotate(tensor: Tensor, bases: Mapping[int, Tensor], *, back: bool = False) -> Tensor:
    """A folded tensor's coordinates in the bases, or with `back` the tensor that has these."""
    for axis, basis in bases.items():
        if axis == tensor.ndim - 1 and axis:
            tensor = tensor @ (basis.T if back else basis)
        elif axis == 0 and tensor.ndim == 3:
            tensor = ((basis if back else basis.T) @ tensor.flatten(1)).view(tensor.shape)
        else:
            tensor = (basis if back else basis.T) @ tensor
    return tensor


def observe_(covariance: Tensor, tensor: Tensor, axis: int, decay: float) -> None:
    """Count a folded tensor into the running covariance of its slices along this axis."""
    rows = tensor.movedim(axis, 0).reshape(len(covariance), -1)
    covariance.addmm_(rows, rows.T, beta=decay, alpha=1 - decay)


def eigenvectors(covariance: Tensor, *, otherwise: Tensor) -> Tensor:
    """In the order of rising eigenvalues. Any orthogonal basis is sound, so a failure is no error."""
    scaled = covariance / covariance.trace().clamp_min(torch.finfo(covariance.dtype).tiny)
    scaled.nan_to_num_(0.0, 0.0, 0.0).diagonal().add_(_JITTER)
    try:
        found: Tensor = torch.linalg.eigh(scaled.cpu() if scaled.is_mps else scaled)[1]
    except RuntimeError as error:
        warnings.warn(
            f"an eigendecomposition failed, so its old basis stays: {error}", stacklevel=1
        )
        return otherwise
    found = found.to(otherwise.device)
    return torch.where(found.isfinite().all(), found, otherwise)
