"""Adam's arithmetic: torch's fused kernel wherever it is right, and `_foreach` elsewhere.

`options` are those of torch's Adam, and `early_eps`, which adds eps to √v, not to √v̂.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from torch_vi._utils import private
from torch_vi.tensors import foreach
from torch_vi.tensors.precision import widest
from torch_vi.tensors.scalars import Number

_FUSED_DEVICES = frozenset({"cpu", "cuda", "mps", "xpu"})

Update: TypeAlias = Callable[[list[Tensor], list[Tensor], list[list[Tensor]]], None]
"""A function of the targets, their gradients and their moments."""
Count: TypeAlias = int | list[Tensor]
"""How many gradients the tensors have had. With `capturable=True`, each has a tensor for that."""


def adam(
    count: Count, options: Mapping[str, Any], lr: Number, device: torch.device, is_fusable: bool
) -> Update:
    """What advances the moments by their count-th gradient, and takes Adam's step on each target.

    With `lr=None`, the targets are set to m̂/(√v̂ + eps) instead, with the sign of the gradients.
    The fused kernel ignores strides, so it needs dense tensors that are all laid out alike.
    """
    beta1, beta2 = map(float, options["betas"])
    sign = -1.0 if options["maximize"] else 1.0
    # AdamW scales its target by 1 − lr·weight_decay, which these values make exactly 0.
    step, decay = (-sign, -sign) if lr is None else (lr, 0.0)

    def fused_(targets: list[Tensor], gradients: list[Tensor], moments: list[list[Tensor]]) -> None:
        means, squares, *peaks = moments
        # The pass before this one ran forwards, so its last tensors are still in the cache.
        kernel(
            targets[::-1], gradients[::-1], means[::-1], squares[::-1],
            peaks[0][::-1] if peaks else [], counts or [steps] * len(targets), lr=step,
            weight_decay=decay, beta1=beta1, beta2=beta2, eps=eps, amsgrad=bool(peaks),
            maximize=sign < 0,
        )  # fmt: skip
        if not decay:
            increment_version(targets)  # the fused kernel does not tell autograd that it wrote

    def each_(targets: list[Tensor], gradients: list[Tensor], moments: list[list[Tensor]]) -> None:
        means, squares, *peaks = moments
        signed = gradients if sign > 0 else torch._foreach_neg(gradients)
        torch._foreach_lerp_(means, signed, 1 - beta1)
        torch._foreach_mul_(squares, beta2)
        torch._foreach_addcmul_(squares, gradients, gradients, 1 - beta2)
        if peaks:
            torch._foreach_maximum_(peaks[0], squares)
        if decay:
            torch._foreach_zero_(targets)
        scales, size = (
            denominators(moments[-1], count, options),
            -step / corrections(count, options)[0],
        )
        if isinstance(size, Tensor):
            torch._foreach_mul_(directions := torch._foreach_div(means, scales), _each(size, means))
            torch._foreach_add_(targets, directions)
        else:
            torch._foreach_addcdiv_(targets, means, scales, size)

    counts = count[::-1] if isinstance(count, list) else []
    wants_fused = not options["foreach"] if options["fused"] is None else options["fused"]
    is_fusable = is_fusable and not (counts and options["early_eps"])  # its eps is one number
    may_fuse = wants_fused and is_fusable and device.type in _FUSED_DEVICES
    kernel: Any = may_fuse and private.fused_adamw()
    if not kernel:
        return each_
    eps = corrections(count, options)[2] if options["early_eps"] else options["eps"]
    if isinstance(step, Tensor) and device.type != "cpu":
        step = step.float()  # the kernel reads it as that
    if isinstance(count, int):
        steps = torch.full((), count, dtype=torch.float32, device=device)
    return fused_


def denominators(squares: list[Tensor], count: Count, options: Mapping[str, Any]) -> list[Tensor]:
    """√v̂ + eps, by which Adam divides: the diagonal metric in which it takes a plain step."""
    correction, eps = corrections(count, options)[1:]
    roots = [*torch._foreach_sqrt(squares)]
    torch._foreach_div_(roots, _each(correction, roots))
    torch._foreach_add_(roots, _each(eps, roots))
    return roots


def corrections(count: Count, options: Mapping[str, Any]) -> tuple[Number, Number, Number]:
    """What m and √v are divided by to give m̂ and √v̂, and the eps that is added to √v̂."""
    beta1, beta2 = options["betas"]
    power = torch.stack(count).to(widest(count[0])) if isinstance(count, list) else count
    root = (1 - float(beta2) ** power) ** 0.5
    return 1 - float(beta1) ** power, root, options["eps"] / (root if options["early_eps"] else 1)


def _each(number: Number, tensors: list[Tensor]) -> Any:
    return foreach.operands(number, tensors) if isinstance(number, Tensor) else number
