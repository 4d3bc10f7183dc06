"""A critic's speed, and the decay that keeps it smooth."""

import math
from statistics import fmean

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.optim._core.base import Bundle, GroupOptions
from torch_vi.optim._core.state import State, is_projected
from torch_vi.optim.bases.chain import Decay, Option, StepRule, coarse
from torch_vi.optim.bases.schedule import IS_IDLE, WAITED
from torch_vi.optim.bases.sizes import FIRST_SIZE, fan_in, row_size, usual_size, width

_PACE = "pace"
_FASTEST = 4.0
_PACE_GAIN = 2.0
_SETTLED = 0.04  # the cosine at which the pace stays as it is
_FIRST_PACED_STEP = 40  # during the warm-up every critic lags


class SlowCritic(StepRule):
    options = {
        "critic_lr_factor": Option(
            0.35, checks.positive, "the share of the step that a critic takes at first."
        )
    }

    def factor(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        return float(options["critic_lr_factor"])


class SpareWideCritic(StepRule):
    """A critic's layer is slowed by its role or by its width, whichever is more, not by both."""

    is_by_tensor = True

    def factor(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        by_width = max(1.0, width(options, fan_in(shape)))
        return min(by_width, max(1.0, 1 / options["critic_lr_factor"]))


class KeepPace(StepRule):
    """Speeds a critic up, at most fourfold, while its gradient keeps pointing along its last step.

    Such a critic lags behind the other player, who then follows a gradient that is out of date.
    """

    numbers = {_PACE: 1.0}

    def measure(self, bundle: Bundle) -> list[Tensor]:
        """Each gradient's cosine with Adam's mean, which does not hold it yet."""
        cosines, whole = [], bundle.group.whole
        for position, gradient, mean in zip(
            bundle.positions, bundle.field, bundle.slots[0], strict=True
        ):
            gradient, mean = whole(position, gradient.to(mean)), whole(position, mean)
            cosines.append(gradient.flatten().dot(mean.flatten()))
        sizes = torch._foreach_mul(bundle.norms(bundle.field), bundle.norms(bundle.slots[0]))
        return [*torch._foreach_div(cosines, sizes)]

    def learn(self, bundle: Bundle, numbers: list[float]) -> None:
        pairs = [
            (c, shape.numel())
            for c, shape in zip(numbers, bundle.shapes, strict=True)
            if math.isfinite(c)
        ]
        if not pairs:
            return
        cosine = bundle.group.sign * fmean(*zip(*pairs, strict=True))
        for state in bundle.states:
            if bundle.count - state[WAITED] >= _FIRST_PACED_STEP:
                pace = state[_PACE] * math.exp(_PACE_GAIN * (cosine - _SETTLED))
                state[_PACE] = min(max(1.0, pace), _FASTEST)

    def factor(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        # At a bound the gradient keeps its direction, however fast the critic is.
        return 1.0 if is_projected(state) else coarse(state[_PACE])


class DecayMatrices(Decay):
    """A layer with few inputs has larger weights, so the decay spares it."""

    options = {
        "critic_decay": Option(
            0.7, checks.non_negative, "the decoupled weight decay of a critic's matrices."
        )
    }

    def rate(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        return _decay(options, row_size(shape)) if len(shape) > 1 else 0.0


class DecayUsualMatrices(DecayMatrices):
    """It also spares a matrix that started unusually large, and one whose gradient is zero."""

    def rate(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        if state[IS_IDLE] or fan_in(shape) == 1:
            return 0.0
        excess = max(1.0, state[FIRST_SIZE] / usual_size(shape))
        return _decay(options, fan_in(shape)) / excess**2


def _decay(options: GroupOptions, inputs: int) -> float:
    return float(options["critic_decay"] * min(1.0, width(options, inputs)))


def has_no_decay(options: GroupOptions) -> bool:
    """A critic that decays does not seek the exact maximum anyway.

    So a script's clamp need not cost it the whitening, which halves the error of a clamped WGAN.
    """
    return not options["critic_decay"]
