"""Operator extrapolation with a sampled F: Section 3 of Kotsalis, Lan and Li."""

import itertools
import math
from dataclasses import KW_ONLY, dataclass

from torch_vi._utils import checks
from torch_vi.policies.base import Steps
from torch_vi.policies.deterministic import ForExtrapolation


@dataclass(frozen=True)
class Decreasing(ForExtrapolation, kind="decreasing"):
    """SOE-1, Corollary 3.4: γ = 1/(μ(t₀ + t − 1)) for t₀ = 4L/μ. It needs neither σ nor k.

    After k iterations the last iterate has

        E ½‖z − z*‖² ≤ [2(t₀ + 1)(t₀ + 2)V₁ + 8(4k + 1)σ²/μ²] / [(k + t₀ + 1)(k + t₀)].
    """

    lipschitz: float
    monotonicity: float

    def steps(self, t: int, blocks: int) -> Steps:
        s = t + self._offset
        # λ = θ⁻γ⁻/(θγ), with θ = (s + 1)s and γ = 1/(μ(s − 1))
        return Steps(1 / (self.monotonicity * (s - 1)), (s - 1) ** 2 / ((s + 1) * (s - 2)))

    @property
    def _offset(self) -> float:
        return 4 * self.lipschitz / self.monotonicity


@dataclass(frozen=True)
class Constant(ForExtrapolation, kind="constant"):
    """SOE-2, Corollary 3.5: γ = min{1/(4L), q/(μk)} and λ = 1/(1 + 2μγ), for q = log(kμ²V₁/σ²).

    After the horizon's k iterations the last iterate has

        E ½‖z − z*‖² ≤ 2(1 + μ/(2L))^(−k)·V₁ + (2 + 8q)σ²/(μ²k) + 4q²σ²/(μ²k²).
    """

    lipschitz: float
    monotonicity: float
    _: KW_ONLY
    noise: float
    distance: float
    horizon: int

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count("Constant's horizon", self.horizon)
        if self._logarithm <= 0:
            least = 2 * (self.noise / (self.monotonicity * self.distance)) ** 2
            raise ValueError(
                f"with this much noise, Constant's step is positive only for a horizon above "
                f"{least:.6g}, but horizon is {self.horizon}. Raise it, or use Decreasing"
            )

    def steps(self, t: int, blocks: int) -> Steps:
        step = min(1 / (4 * self.lipschitz), self._logarithm / (self.monotonicity * self.horizon))
        return Steps(step, 1 / (1 + 2 * self.monotonicity * step))

    @property
    def _logarithm(self) -> float:
        if not self.noise:
            return math.inf
        signal = math.log(self.monotonicity) + math.log(self.distance) - math.log(self.noise)
        return math.log(self.horizon / 2) + 2 * signal


@dataclass(frozen=True)
class IndexResetting(Decreasing, kind="index-resetting"):
    """SOE-3, Corollary 3.6: `Decreasing`, begun anew in each of a series of epochs.

    Epoch s = 1, 2, … has ⌈max{(2√2 − 1)t₀ + 4, 2^(s + 6)σ²/(μ²V₁)}⌉ iterations, and at its end
    E ½‖z − z*‖² ≤ 2^(−s)·V₁. That is optimal in L, μ and σ at once.
    """

    _: KW_ONLY
    noise: float
    distance: float

    def steps(self, t: int, blocks: int) -> Steps:
        shortest = math.ceil((2 * math.sqrt(2) - 1) * self._offset + 4)
        ratio = 2 * (self.noise / (self.monotonicity * self.distance)) ** 2
        if ratio:
            for epoch in itertools.count(1):
                length = max(shortest, math.ceil(math.ldexp(ratio, epoch + 6)))
                if t <= length:
                    break
                t -= length
        else:
            t = (t - 1) % shortest + 1
        steps = super().steps(t, blocks)
        return steps._replace(optimism=0.0) if t == 1 else steps


@dataclass(frozen=True)
class GrowingBatch(ForExtrapolation, kind="growing-batch"):
    """SOE-4, Theorem 3.8: γ = 1/(4L) and λ = 1, with each F the mean of k + 1 calls of the oracle.

    F need not be monotone, as for `GeneralizedMonotone`. After the horizon's k iterations,
    `vi.outputs.RandomIterate()` has

        E residual² ≤ 20σ²/(k + 1) + 832(2L²V₁ + σ²)/(k − 1).

    Without a horizon, iteration t takes t + 1 calls. The theorem does not cover that.
    """

    lipschitz: float
    _: KW_ONLY
    horizon: int | None = None

    def steps(self, t: int, blocks: int) -> Steps:
        return Steps(1 / (4 * self.lipschitz), 1.0, samples=(self.horizon or t) + 1)


@dataclass(frozen=True)
class StochasticMonotone(ForExtrapolation, kind="stochastic-monotone"):
    """γ = 1/(L√t) and λ = √(t/(t − 1)): Proposition 3.10.

    After k ≥ 33 iterations, `vi.outputs.TailAverage(start=⌈k/2⌉)` has

        E gap ≤ 2L/√(k + 1)·[(4.5·log 5 + 7/k)σ²/L² + 3.75·Ω],

    where Ω is the largest Bregman distance in the set. The paper says k ≥ 5, but its condition
    16L²γ²λ² ≤ 1 holds only from t = 17 on.
    """

    lipschitz: float

    def steps(self, t: int, blocks: int) -> Steps:
        return Steps(1 / (self.lipschitz * math.sqrt(t)), math.sqrt(t / max(1, t - 1)))
