"""Step sizes from the theorems. Give the problem's constants, and pass one as `policy=`.

With a policy, `lr` scales its step and is 1 by default. The constants have these names throughout:

    lipschitz      L: ‖F(u) − F(v)‖ ≤ L‖u − v‖
    monotonicity   μ: ⟨F(u), u − z*⟩ ≥ μ‖u − z*‖², which holds if F is μ-strongly monotone
    noise          σ: bounds the root mean square error of one sample of F
    distance       ‖z₁ − z*‖, from the start to the solution. V₁ is half its square
    diameter       √Ω, where Ω is the largest Bregman distance from the start
    horizon        k: the number of iterations that will be run

The guarantees are stated for the Euclidean geometry. Under entropy, only those that speak of a
Bregman distance carry over: the others rest on a distance that is smooth, or take μ against it.

Each guarantee is tested on problems whose solutions are known. Its number refers to one of these:

- The policies for `OperatorExtrapolation` and its block form are those of Kotsalis, Lan and Li,
  <https://arxiv.org/abs/2011.02987>, with the paper's constants. For the block form, `lipschitz` is
  L̄, the largest Lipschitz constant of one block of F. It is at most L, so L will do.
- `Harmonic` and `InverseSqrt` are those of Yousefian, Nedić and Shanbhag, *On stochastic
  mirror-prox algorithms for stochastic Cartesian variational inequalities*, on bounded sets.
- `MonotoneSEG` and `StronglyMonotoneSEG` have the rates of Theorem 4 and (16) in the survey of
  Beznosikov et al., <https://arxiv.org/abs/2208.13592>. Their constants are ours.
"""

from torch_vi.policies.base import Policy, Steps
from torch_vi.policies.block import BlockMonotone, BlockStronglyMonotone
from torch_vi.policies.deterministic import GeneralizedMonotone, Monotone, StronglyMonotone
from torch_vi.policies.diminishing import Harmonic, InverseSqrt
from torch_vi.policies.extragradient import MonotoneSEG, StronglyMonotoneSEG
from torch_vi.policies.stochastic import (
    Constant,
    Decreasing,
    GrowingBatch,
    IndexResetting,
    StochasticMonotone,
)

__all__ = [
    "BlockMonotone",
    "BlockStronglyMonotone",
    "Constant",
    "Decreasing",
    "GeneralizedMonotone",
    "GrowingBatch",
    "Harmonic",
    "IndexResetting",
    "InverseSqrt",
    "Monotone",
    "MonotoneSEG",
    "Policy",
    "Steps",
    "StochasticMonotone",
    "StronglyMonotone",
    "StronglyMonotoneSEG",
]
