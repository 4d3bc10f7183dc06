"""The optimizers, and the registry that names them."""

import sys

from torch_vi.optim._core import migrations
from torch_vi.optim._core.line_search import OperatorError
from torch_vi.optim._core.method import Method
from torch_vi.optim.accelerated import AMP, AcceleratedMirrorProx, Certificate, certificate
from torch_vi.optim.adaptive import AdaptiveExtraGradient
from torch_vi.optim.alternating import (
    AlternatingDescentAscent,
    LookaheadMinmax,
    OneSidedExtraGradient,
)
from torch_vi.optim.anchored import AnchoredExtraGradient
from torch_vi.optim.auto import AutoMinMax
from torch_vi.optim.block import BlockMirrorProx, BlockOperatorExtrapolation
from torch_vi.optim.clipped import ClippedSEG
from torch_vi.optim.descent_ascent import GradientDescentAscent
from torch_vi.optim.dual_extrapolation import DualExtrapolation
from torch_vi.optim.extragradient import (
    DoubleStepSEG,
    ExtraAdam,
    ExtraGradient,
    ExtraSGD,
    SameSampleSEG,
)
from torch_vi.optim.forward_backward import ForwardBackwardForward
from torch_vi.optim.golden_ratio import GoldenRatio
from torch_vi.optim.lookahead import Lookahead
from torch_vi.optim.operator_extrapolation import OE, OperatorExtrapolation, OptimisticAdam
from torch_vi.optim.past_extragradient import PastExtraGradient
from torch_vi.optim.proximal_point import ProximalPoint
from torch_vi.optim.regularization import IterativeRegularization
from torch_vi.optim.sliding import MirrorProxSliding
from torch_vi.optim.universal import UniversalMirrorProx
from torch_vi.optim.variance_reduced import (
    VarianceReducedExtraGradient,
    VarianceReducedForwardReflected,
)
from torch_vi.optim.weak_minty import WeakMintyExtraGradient

__all__ = [
    "AMP",
    "METHODS",
    "OE",
    "AcceleratedMirrorProx",
    "AdaptiveExtraGradient",
    "AlternatingDescentAscent",
    "AnchoredExtraGradient",
    "AutoMinMax",
    "BlockMirrorProx",
    "BlockOperatorExtrapolation",
    "Certificate",
    "ClippedSEG",
    "DoubleStepSEG",
    "DualExtrapolation",
    "ExtraAdam",
    "ExtraGradient",
    "ExtraSGD",
    "ForwardBackwardForward",
    "GoldenRatio",
    "GradientDescentAscent",
    "IterativeRegularization",
    "Lookahead",
    "LookaheadMinmax",
    "Method",
    "MirrorProxSliding",
    "OneSidedExtraGradient",
    "OperatorError",
    "OperatorExtrapolation",
    "OptimisticAdam",
    "PastExtraGradient",
    "ProximalPoint",
    "SameSampleSEG",
    "UniversalMirrorProx",
    "VarianceReducedExtraGradient",
    "VarianceReducedForwardReflected",
    "WeakMintyExtraGradient",
]

METHODS: dict[str, type[Method]] = {
    "auto": AutoMinMax,
    "extragradient": ExtraGradient,
    "same-sample-seg": SameSampleSEG,
    "double-step-seg": DoubleStepSEG,
    "clipped-seg": ClippedSEG,
    "extra-sgd": ExtraSGD,
    "extra-adam": ExtraAdam,
    "adaptive-extragradient": AdaptiveExtraGradient,
    "universal-mirror-prox": UniversalMirrorProx,
    "weak-minty-extragradient": WeakMintyExtraGradient,
    "anchored-extragradient": AnchoredExtraGradient,
    "one-sided-extragradient": OneSidedExtraGradient,
    "variance-reduced-extragradient": VarianceReducedExtraGradient,
    "variance-reduced-forward-reflected": VarianceReducedForwardReflected,
    "past-extragradient": PastExtraGradient,
    "forward-backward-forward": ForwardBackwardForward,
    "dual-extrapolation": DualExtrapolation,
    "proximal-point": ProximalPoint,
    "operator-extrapolation": OperatorExtrapolation,
    "optimistic-adam": OptimisticAdam,
    "golden-ratio": GoldenRatio,
    "accelerated-mirror-prox": AcceleratedMirrorProx,
    "mirror-prox-sliding": MirrorProxSliding,
    "block-operator-extrapolation": BlockOperatorExtrapolation,
    "block-mirror-prox": BlockMirrorProx,
    "descent-ascent": GradientDescentAscent,
    "alternating-descent-ascent": AlternatingDescentAscent,
    "lookahead-minmax": LookaheadMinmax,
    "iterative-regularization": IterativeRegularization,
}
"""Each method's class, by its name in configs."""

# Where a released pickle looks for `Run` and for `Certificate`.
sys.modules[f"{__name__}.run"] = migrations
sys.modules[f"{__name__}.certificate"] = sys.modules[f"{__name__}._core.certificate"] = certificate
