"""A multiplier's natural size: the one at which its limit pulls as hard as the loss does."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi._utils import private
from torch_vi.tensors.precision import gradient_norm

_FACTORS = (2.0**8, 2.0**-4, 2.0**-16)
"""Each is tried in turn, until a gradient fits into float16. No scaler protects these passes."""
_GUESSED_SHARE = 0.1


class Size(NamedTuple):
    natural: Tensor
    is_measured: bool


class Probe:
    """Takes further backward passes through one call's graph, and leaves `.grad` as it is."""

    def __init__(self, loss: Tensor, parameters: Sequence[Tensor]) -> None:
        self._parameters = [parameter for parameter in parameters if parameter.requires_grad]
        self._unit = abs(loss.item()) or 1.0
        self._of_loss = self._norms(loss.sum() / self._unit)

    def size(self, violation: Tensor, units: Tensor, seed: int) -> Size | None:
        """None, if this batch does not show it. `units` lets entries have different units.

        With random signs, one pass gives the sum of the entries' squared gradient norms. Where the
        gradients cannot be compared, the sizes of the loss and the violation give a guess.
        """
        if not (violation.requires_grad and math.isfinite(self._unit)):
            return None
        generator = torch.Generator().manual_seed(seed)
        signs = 2 * torch.randint(2, violation.shape, generator=generator, device="cpu") - 1
        of_loss, of_value = self._of_loss, self._norms((violation * signs.to(units) / units).sum())
        if of_value is not None and not of_value.any():
            return None
        if of_value is None or of_loss is None or not of_loss.any():
            return Size(_GUESSED_SHARE * self._unit / units, is_measured=False)
        if (shared := (of_loss > 0) & (of_value > 0)).any():  # only there do they have to balance
            of_loss, of_value = of_loss[shared], of_value[shared]
        ratio = float(of_loss.norm() / of_value.norm())
        return Size(ratio * self._unit / units, is_measured=True) if 0 < ratio < math.inf else None

    def _norms(self, scalar: Tensor) -> Tensor | None:
        """The norm of the gradient for each parameter, if the graph gives any."""
        if not (scalar.requires_grad and self._parameters) or any(map(_is_shard, self._parameters)):
            return None
        for factor in _FACTORS:
            try:
                with torch.autocast(scalar.device.type, enabled=False):
                    gradients = torch.autograd.grad(
                        factor * scalar, self._parameters, retain_graph=True, allow_unused=True
                    )
            except RuntimeError:  # reentrant checkpoints and some compiled graphs allow one pass
                return None
            if all(gradient is None for gradient in gradients):
                return None
            found = [
                scalar.new_zeros(()) if g is None else gradient_norm(g).to(scalar)
                for g in gradients
            ]
            norms = torch.stack(found).cpu().double() / factor
            if norms.isfinite().all():
                break
        return norms


def _is_shard(parameter: Tensor) -> bool:
    """FSDP takes any backward pass for the training's own."""
    return hasattr(parameter, "full_tensor") or private.is_flattened(parameter)
