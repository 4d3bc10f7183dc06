"""The optimizers under comparison, each with a setting that can be stored as text."""

import ast
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

import torch_vi as vi


class Entrant(NamedTuple):
    """An optimizer's name, and its options as `key=value` words."""

    optimizer: str
    setting: str = ""

    def make(self, params: Iterable[Tensor], adversary: bool) -> Optimizer:
        return _BUILDERS[self.optimizer](params, adversary, **self.options)

    @property
    def options(self) -> dict[str, Any]:
        pairs = (word.split("=", 1) for word in self.setting.split())
        return {key: _value(text) for key, text in pairs}


def adam(lr: float, beta1: float, ratio: float) -> Entrant:
    """Adam, where the adversary's step size is `ratio` times `lr`."""
    return Entrant("adam", f"lr={lr:.4g} beta1={beta1:g} ratio={ratio:.4g}")


UNTUNED_ADAM = adam(2e-4, 0.5, 1)
SOAP = Entrant("soap")
AUTO = Entrant("auto")
FIRST_EDITION = Entrant("auto", "edition=1")
JOINT_METHODS = {
    "ExtraGradient": vi.ExtraGradient,
    "SameSampleSEG": vi.SameSampleSEG,
    "AMP": vi.AMP,
}
"""They take two calls for an iteration, of one optimizer that holds both players."""
METHODS = [Entrant(name) for name in ("OE", *JOINT_METHODS)]


def _adam(
    params: Iterable[Tensor], adversary: bool, lr: float, beta1: float, ratio: float
) -> Optimizer:
    step_size = lr * ratio if adversary else lr
    return torch.optim.Adam(params, step_size, betas=(float(beta1), 0.999), fused=True)


def _soap(params: Iterable[Tensor], adversary: bool) -> Optimizer:
    import pytorch_optimizer

    return pytorch_optimizer.SOAP(params)


def _auto(
    params: Iterable[Tensor], adversary: bool, lr_factor: float = 1, **options: Any
) -> Optimizer:
    optimizer = vi.AutoMinMax(params, adversary=adversary, **options)
    for group in optimizer.param_groups:
        group["lr"] *= lr_factor
    return optimizer


def _extrapolation(params: Iterable[Tensor], adversary: bool, **options: Any) -> Optimizer:
    return vi.OE(params, base="auto", adversary=adversary, **options)


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


_BUILDERS = {"adam": _adam, "soap": _soap, "auto": _auto, "OE": _extrapolation}
