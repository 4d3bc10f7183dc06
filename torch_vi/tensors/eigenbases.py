"""The linear algebra of a preconditioner that has one orthogonal basis for each side of a tensor.

A tensor is first *folded* to two or three sides, whose axes count from the end. `bases` maps some
of those axes to a matrix whose columns are the basis. Tensors and matrices may all have one more
dimension in front, along which several are stacked.
"""

import math
import warnings
from collections.abc import Mapping
from functools import cache

import torch
from torch import Tensor

_FLAT = 128  # beyond this many columns, two small bases do as well as a large one, for less
_JITTER = 1e-7  # of the trace. It keeps denormal numbers, which are slow, out of the solver


@cache
def fold(shape: tuple[int, ...], max_side: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The folded shape, and the axes of it that are small enough to have a basis.

    A convolution's weight becomes a matrix, or (outputs, inputs, kernel) if that would be too wide.
    """
    sides = [side for side in shape if side != 1]
    if len(sides) > 2:
        columns = math.prod(sides[1:])
        sides[1:] = [columns] if columns <= _FLAT else [sides[1], columns // sides[1]]
    sides = [1] * (2 - len(sides)) + sides
    axes = (axis for axis in range(-len(sides), 0) if 1 < sides[axis] <= max_side and all(sides))
    return tuple(sides), tuple(axes)


def rotate(tensor: Tensor, bases: Mapping[int, Tensor], *, back: bool = False) -> Tensor:
    """A folded tensor's coordinates in the bases, or with `back` the tensor that has these."""
    for axis, basis in bases.items():
        if axis == -1 and basis.ndim == tensor.ndim:
            tensor = tensor @ (basis.mT if back else basis)
        elif basis.ndim == tensor.ndim:
            tensor = (basis if back else basis.mT) @ tensor
        else:
            moved = tensor.movedim(axis, -1)
            rows = moved.flatten(-3, -2) @ (basis.mT if back else basis)
            tensor = rows.view(moved.shape).movedim(-1, axis)
    return tensor


def observe_(covariance: Tensor, tensor: Tensor, axis: int, decay: float) -> None:
    """Count a folded tensor into the running covariance of its slices along this axis."""
    rows = tensor.movedim(axis, -1).reshape(*covariance.shape[:-2], -1, covariance.shape[-1])
    add_product_ = covariance.addmm_ if covariance.ndim == 2 else covariance.baddbmm_
    add_product_(rows.mT, rows, beta=decay, alpha=1 - decay)


def eigenvectors(covariance: Tensor, *, otherwise: Tensor) -> Tensor:
    """By rising eigenvalue. Any orthogonal basis is sound, so a failure to converge is no error.

    A slice that has had no gradient, such as an embedding's padding, keeps its own axis exactly.
    Adam would blow up the least rounding there, and move it.
    """
    variances, size = covariance.diagonal(0, -2, -1), covariance.shape[-1]
    trace = variances.sum(-1)[..., None, None].clamp_min(torch.finfo(covariance.dtype).tiny)
    scaled, is_used = (covariance / trace).nan_to_num_(0.0, 0.0, 0.0), variances > 0
    # It is uneven, or rounding alone would choose among the directions that no gradient has had.
    jitter = torch.linspace(_JITTER, 2 * _JITTER, size, device=scaled.device)
    scaled.diagonal(0, -2, -1).add_(jitter.where(is_used, -1.0))
    try:
        found: Tensor = torch.linalg.eigh(scaled.cpu() if scaled.is_mps else scaled)[1]
    except torch.linalg.LinAlgError as error:  # type: ignore[attr-defined]
        message = f"an eigendecomposition failed, so the old basis stays: {error}"
        warnings.warn(message, stacklevel=1)
        return otherwise
    found = found.to(otherwise.device) * is_used[..., None]
    is_used, order = is_used.to(torch.uint8).sort(stable=True)  # the unused come first here too
    axes = torch.arange(size, device=order.device)[:, None] == order[..., None, :]
    basis = found.where(is_used.bool()[..., None, :], axes)
    return basis.where(found.sum((-2, -1), keepdim=True).isfinite(), otherwise)
