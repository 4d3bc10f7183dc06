"""Adam's arithmetic: torch's fused kernel wherever it is right, and `_foreach` elsewhere."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

_FUSED_DEVICES = frozenset({"cpu", "cuda", "mps", "xpu"})

_Row = tuple[Tensor, Tensor, dict[str, Any]]


def adam_(
    targets: Sequence[Tensor],
    gradients: Sequence[Tensor],
    states: Sequence[dict[str, Any]],
    *,
    lr: float | None,
    betas: tuple[float, float],
    eps: float,
    amsgrad: bool,
    fused: bool,
) -> None:
    """Advance the moments in `states`, and subtract lr·m̂/(√v̂ + eps) from each target.

    With `lr=None`, the targets are set to the direction m̂/(√v̂ + eps) instead, at the same cost.
    Each state's "step" already counts this gradient.
    """
    batches: dict[tuple[torch.device, torch.dtype, int, bool], list[_Row]] = {}
    for target, gradient, state in zip(targets, gradients, states, strict=True):
        alike = _laid_out_alike(target, gradient, state["exp_avg"])
        key = (target.device, target.dtype, state["step"], alike)
        batches.setdefault(key, []).append((target, gradient, state))

    beta1, beta2 = float(betas[0]), float(betas[1])
    # AdamW scales its target by 1 − lr·weight_decay, which these values make exactly 0.
    lr, decay = (-1.0, -1.0) if lr is None else (lr, 0.0)
    for (device, _, step, alike), rows in batches.items():
        outs = [row[0] for row in rows]
        grads = [row[1] for row in rows]
        means = [row[2]["exp_avg"] for row in rows]
        squares = [row[2]["exp_avg_sq"] for row in rows]
        peaks = [row[2]["max_exp_avg_sq"] for row in rows] if amsgrad else []
        if fused and alike and device.type in _FUSED_DEVICES:
            steps = [torch.full((), step, dtype=torch.float32, device=device)] * len(rows)
            torch._fused_adamw_(
                outs, grads, means, squares, peaks, steps, lr=lr, weight_decay=decay,
                beta1=beta1, beta2=beta2, eps=eps, amsgrad=amsgrad, maximize=False,
            )  # fmt: skip
            increment_version(outs)  # the kernel does not tell autograd that it wrote
        else:
            torch._foreach_lerp_(means, grads, 1 - beta1)
            torch._foreach_mul_(squares, beta2)
            torch._foreach_addcmul_(squares, grads, grads, 1 - beta2)
            if amsgrad:
                torch._foreach_maximum_(peaks, squares)
            if decay:
                torch._foreach_zero_(outs)
            scales = [denominator(row[2], beta2, eps, amsgrad) for row in rows]
            torch._foreach_addcdiv_(outs, means, scales, -lr / (1 - beta1**step))


def denominator(state: dict[str, Any], beta2: float, eps: float, amsgrad: bool) -> Tensor:
    """√v̂ + eps, by which Adam divides: the diagonal metric in which it takes a plain step."""
    squares: Tensor = state["max_exp_avg_sq" if amsgrad else "exp_avg_sq"]
    return squares.sqrt().div_((1 - beta2 ** state["step"]) ** 0.5).add_(eps)


def _laid_out_alike(target: Tensor, gradient: Tensor, moment: Tensor) -> bool:
    """The fused kernel ignores strides, so it needs tensors that are dense and in the same order.

    Moments are always dense, so a tensor with a moment's strides is dense too.
    """
    if target.is_contiguous() and gradient.is_contiguous() and moment.is_contiguous():
        return True
    return target.stride() == gradient.stride() == moment.stride()
