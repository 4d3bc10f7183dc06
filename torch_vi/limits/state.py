"""What is kept of each multiplier."""

from typing import NamedTuple

import torch
from torch import Tensor

OLDEST = 10_000
"""After this many steps, all rates stay as they are, so that a long run can still adapt."""


class State(NamedTuple):
    """Each field has a number for each multiplier. A table is these fields as one tensor's rows."""

    price: Tensor
    """What the model sees."""
    integral: Tensor
    """The price without its damping."""
    is_signed: Tensor
    """1 for an equality, whose multiplier may be negative."""
    natural: Tensor
    """‖∇loss‖ / ‖∇value‖. Until that is known, it is 0, and the price stays at 0."""
    steps: Tensor
    latest: Tensor
    smoothed: Tensor
    """The latest violation, and its mean over as few steps as its noise allows."""
    jitter: Tensor
    """The root mean square of its change in one step."""

    # Running means over a tenth of the run, so that rare events keep their weight.
    violation: Tensor
    bound: Tensor
    mean_price: Tensor
    spread: Tensor
    """The violation's root mean square."""
    deviation: Tensor
    """Its standard deviation."""

    # What `ceilings` keeps.
    lasting: Tensor
    """The violation's mean over a third of the run, in which an oscillation evens out."""
    ceiling: Tensor
    raises: Tensor
    stalls: Tensor
    began_met: Tensor
    is_hopeless: Tensor
    worst_excess: Tensor
    last_excess: Tensor
    marked_excess: Tensor
    marked_price: Tensor
    marked_bound: Tensor

    @property
    def noise(self) -> Tensor:
        """Three standard errors of the running violation."""
        return 3 * self.deviation * (rate(self.steps) / 2).sqrt()

    @property
    def scale(self) -> Tensor:
        """A multiplier above its natural size moves by a share of itself."""
        return self.natural.maximum(self.integral.abs())

    def excess(self, violation: Tensor) -> Tensor:
        """The violation, which for an equality has no sign."""
        return violation.maximum(-violation * self.is_signed)

    def tolerance(self, bound: Tensor) -> Tensor:
        """A violation up to this counts as none. Noise excuses at most a fifth of the bound."""
        tolerance = self.noise + 0.01 * (bound.abs() + self.spread)
        return tolerance.minimum(0.2 * bound.abs()).where(bound != 0, tolerance)

    def projected(self, multipliers: Tensor) -> Tensor:
        return multipliers.clamp(-self.ceiling * self.is_signed, self.ceiling)


def new_table(count: int, like: Tensor, *, is_signed: bool) -> Tensor:
    table = like.new_zeros(len(State._fields), count)
    State(*table).is_signed.fill_(is_signed)
    return table


def rate(steps: Tensor) -> Tensor:
    """That of the running means. It is 1 at the first step."""
    return 10 / (steps.clamp(max=OLDEST) + 9)


def mixed_rms(old: Tensor, new: Tensor, share: Tensor) -> Tensor:
    """It takes no square, which a small or large unit would take out of range."""
    return torch.hypot(old * (1 - share).sqrt(), new * share.sqrt())
