"""The optimizers, and the registry that names them."""

from torch_vi.optim.accelerated import AMP, AcceleratedMirrorProx
from torch_vi.optim.descent_ascent import GradientDescentAscent
from torch_vi.optim.extragradient import ExtraAdam, ExtraGradient, SameSampleSEG
from torch_vi.optim.method import Method
from torch_vi.optim.operator_extrapolation import OE, OperatorExtrapolation, OptimisticAdam
from torch_vi.optim.search import OperatorError

__all__ = [
    "AMP",
    "METHODS",
    "OE",
    "AcceleratedMirrorProx",
    "ExtraAdam",
    "ExtraGradient",
    "GradientDescentAscent",
    "Method",
    "OperatorError",
    "OperatorExtrapolation",
    "OptimisticAdam",
    "SameSampleSEG",
]

METHODS: dict[str, type[Method]] = {
    "extragradient": ExtraGradient,
    "same-sample-seg": SameSampleSEG,
    "extra-adam": ExtraAdam,
    "operator-extrapolation": OperatorExtrapolation,
    "optimistic-adam": OptimisticAdam,
    "accelerated-mirror-prox": AcceleratedMirrorProx,
    "descent-ascent": GradientDescentAscent,
}
"""Each method's class, by its name in configs."""
