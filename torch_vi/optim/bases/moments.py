"""Adam as a part of a chain, and the damping that multipliers add to it."""

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.optim._core.base import Bundle
from torch_vi.optim._core.state import ROTATED
from torch_vi.optim.bases.chain import Option, Transform, pick, rows_by_value
from torch_vi.optim.bases.plain import check_betas
from torch_vi.tensors.adam import adam, denominators
from torch_vi.tensors.packing import is_dense


class Adam(Transform):
    """m̂/(√v̂ + eps), where the moments are those of the directions that it is given."""

    options = {
        "betas": Option(None, checks.optional(check_betas), "the decay rates of Adam's moments."),
        "eps": Option(1e-12, checks.positive, "is added to Adam's divisor."),
    }
    slots = ROTATED[:2]

    def apply_(self, directions: list[Tensor], bundle: Bundle) -> None:
        # Metal's kernel writes the gradients back, so they must not be its targets too.
        targets = [*torch._foreach_mul(directions, 1)]
        is_fusable = all(map(Tensor.is_contiguous, bundle.slots[0]))  # as the directions are
        update_ = adam(bundle.count, bundle.group.options, None, bundle.device, is_fusable)
        update_(targets, directions, bundle.slots[:2])
        directions[:] = targets

    def descend_(
        self, directions: list[Tensor], bundle: Bundle, steps: list[float], decays: list[float]
    ) -> None:
        """The kernel moves the points itself, which saves three passes over memory."""
        if any(decays):
            shares = [1 - step * decay for step, decay in zip(steps, decays, strict=True)]
            rows = [row for row, decay in enumerate(decays) if decay]
            torch._foreach_mul_(pick(bundle.points, rows), [shares[row] for row in rows])
        gradients, (means, squares) = _like(directions, bundle.points), bundle.slots[:2]
        is_fusable = bundle.points[0].dtype is gradients[0].dtype and all(
            map(is_dense, bundle.points)
        )
        for step, rows in rows_by_value(steps).items():
            update_ = adam(bundle.count, bundle.group.options, step, bundle.device, is_fusable)
            moments = [pick(means, rows), pick(squares, rows)]
            update_(pick(bundle.points, rows), pick(gradients, rows), moments)


class DampedAdam(Transform):
    """Adam's direction plus the change of F, normalized as Adam would. That damps circling."""

    options = {
        **Adam.options,
        "multiplier_damping": Option(
            1.0, checks.non_negative, "the weight of the change of F in the step of multipliers."
        ),
    }
    slots = ROTATED

    def apply_(self, directions: list[Tensor], bundle: Bundle) -> None:
        options, seen = bundle.group.options, bundle.count - 1
        if not seen:
            Adam().apply_(directions, bundle)
            return
        (means, _, squares), (beta1, beta2) = bundle.slots, map(float, options["betas"])
        changes = torch._foreach_add(
            directions, means, alpha=-bundle.group.sign / (1 - beta1**seen)
        )
        Adam().apply_(directions, bundle)
        torch._foreach_mul_(squares, beta2)
        torch._foreach_addcmul_(squares, changes, changes, 1 - beta2)
        torch._foreach_div_(changes, denominators(squares, seen, options))
        # Within ±1 it cannot outweigh a steady F, so a multiplier rests on its bound.
        torch._foreach_clamp_min_(changes, -1.0)
        torch._foreach_clamp_max_(changes, 1.0)
        torch._foreach_add_(directions, changes, alpha=options["multiplier_damping"])


def _like(directions: list[Tensor], others: list[Tensor]) -> list[Tensor]:
    """The directions in the layout of the others, such as `channels_last`."""
    return [
        direction
        if other.is_contiguous()
        else torch.empty_like(other, dtype=direction.dtype).copy_(direction)
        for direction, other in zip(directions, others, strict=True)
    ]
