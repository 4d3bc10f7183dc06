"""Operator extrapolation with an exact F: Section 2 of Kotsalis, Lan and Li."""

from dataclasses import dataclass

from torch_vi.policies.base import Policy, Steps


class ForExtrapolation(Policy):
    _method = "OperatorExtrapolation"


@dataclass(frozen=True)
class StronglyMonotone(ForExtrapolation, kind="strongly-monotone"):
    """γ = 1/(2L) and λ = L/(L + μ): Theorem 2.3.

    After k iterations the last iterate has ½‖z − z*‖² ≤ (L/μ)(L/(L + μ))^(k − 1)·V₁.

    >>> StronglyMonotone(lipschitz=3, monotonicity=1).steps(1, blocks=1).optimism
    0.75
    """

    lipschitz: float
    monotonicity: float

    def steps(self, t: int, blocks: int) -> Steps:
        optimism = self.lipschitz / (self.lipschitz + self.monotonicity)
        return Steps(1 / (2 * self.lipschitz), optimism)


@dataclass(frozen=True)
class GeneralizedMonotone(ForExtrapolation, kind="generalized-monotone"):
    """γ = 1/(3L) and λ = 1: Theorem 2.5. F need not be monotone, if ⟨F(u), u − z*⟩ ≥ 0 for all u.

    After k iterations, `vi.outputs.Best()` has a residual of at most 20L·√(3V₁/k).
    """

    lipschitz: float

    def steps(self, t: int, blocks: int) -> Steps:
        return Steps(1 / (3 * self.lipschitz), 1.0)


@dataclass(frozen=True)
class Monotone(ForExtrapolation, kind="monotone"):
    """γ = 1/(2L) and λ = 1: Theorem 2.6.

    After k iterations, `output="average"` has a gap of at most 2LΩ/k, where Ω is the largest
    Bregman distance from the start. The paper's gap (2.2) is misprinted: the one that is bounded
    is the largest ⟨F(u), z − u⟩ over the set.
    """

    lipschitz: float

    def steps(self, t: int, blocks: int) -> Steps:
        return Steps(1 / (2 * self.lipschitz), 1.0)
