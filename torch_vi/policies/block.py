"""Operator extrapolation on b equally likely blocks: Section 4 of Kotsalis, Lan and Li.

Here `lipschitz` is L̄: the largest Lipschitz constant of one block of F, as a function of all of z.
It is at most L, so L will do.
"""

from dataclasses import dataclass

from torch_vi.policies.base import Policy, Steps


@dataclass(frozen=True)
class BlockStronglyMonotone(Policy, kind="block-strongly-monotone"):
    """γ = 1/(2L̄b) and λ = (b + 2(b − 1)μγ)/(1 + 2μγ): Corollary 4.3.

    After k iterations the last iterate has, for ρ = (1 + 2μγ(b − 1)/b)/(1 + 2μγ),

        E ½‖z − z*‖² ≤ 2ρ^k·[V₁ + γ(b − 1)/b·⟨F(z₁), z₁ − z*⟩].
    """

    lipschitz: float
    monotonicity: float
    _method = "BlockOperatorExtrapolation"
    _needs_equal_blocks = True

    def steps(self, t: int, blocks: int) -> Steps:
        step = 1 / (2 * self.lipschitz * blocks)
        gain = 2 * self.monotonicity * step
        return Steps(step, (blocks + (blocks - 1) * gain) / (1 + gain))


@dataclass(frozen=True)
class BlockMonotone(Policy, kind="block-monotone"):
    """γ = 1/(4L̄b) and λ = b: Theorem 4.4.

    After k iterations, `output="average"` has an expected gap of at most 4L̄b/(k − 1 + b) times the
    largest 5(b + 1)·½‖z₁ − u‖² + γ(b − 1)⟨F(z₁), z₁ − u⟩ over the set.
    """

    lipschitz: float
    _method = "BlockOperatorExtrapolation"
    _needs_equal_blocks = True

    def steps(self, t: int, blocks: int) -> Steps:
        return Steps(1 / (4 * self.lipschitz * blocks), float(blocks))
