"""PyTorch optimizers for min-max problems, games and variational inequalities."""

from torch_vi import games, outputs
from torch_vi.constraints import (
    L1,
    Ball,
    Box,
    Constraint,
    LorentzCone,
    NonNegative,
    Penalty,
    Simplex,
)
from torch_vi.monitor import Monitor
from torch_vi.optim import (
    AMP,
    METHODS,
    OE,
    AcceleratedMirrorProx,
    ExtraAdam,
    ExtraGradient,
    GradientDescentAscent,
    Method,
    OperatorError,
    OperatorExtrapolation,
    OptimisticAdam,
    SameSampleSEG,
)
from torch_vi.oracles import MinibatchOracle, backward

__version__ = "0.1.0"

__all__ = [
    "AMP",
    "L1",
    "METHODS",
    "OE",
    "AcceleratedMirrorProx",
    "Ball",
    "Box",
    "Constraint",
    "ExtraAdam",
    "ExtraGradient",
    "GradientDescentAscent",
    "LorentzCone",
    "Method",
    "MinibatchOracle",
    "Monitor",
    "NonNegative",
    "OperatorError",
    "OperatorExtrapolation",
    "OptimisticAdam",
    "Penalty",
    "SameSampleSEG",
    "Simplex",
    "backward",
    "games",
    "outputs",
]
