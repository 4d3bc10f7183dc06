"""Terms of the discriminator's loss that keep it smooth. Each is to be multiplied by a weight."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.adversarial.graphs import widened
from torch_vi.adversarial.losses import check_scores
from torch_vi.adversarial.memory import Memory
from torch_vi.adversarial.slopes import Critic as Critic
from torch_vi.adversarial.slopes import check_length as check_length
from torch_vi.adversarial.slopes import slopes_of


def r1_penalty(
    critic: Critic,
    data: Tensor,
    *,
    scores: Tensor | None = None,
    finite_difference: float | None = None,
) -> Tensor:
    """½·‖∇D(x)‖², averaged over the batch. It is R1 on real data, and R2 on generated data.

    Args:
        critic: D, or a function such as `lambda x: D(x, labels)`. It must score each sample by
            itself, so it can have no BatchNorm. Several scores for one sample are summed. If it
            gives one score for a pack of rows, as PacGAN's does, each pack is one sample.
        scores: `critic(data)`, if you have it already and `data` required a gradient. It saves a
            forward pass, unless that one was compiled or otherwise has no second derivative. The
            critic must not have written into `data`.
        finite_difference: a length h, such as 0.01, for a critic that has no second derivative.
            ‖∇D(x)‖ is then taken as (D(x + hu) − D(x − hu)) / 2h, where u is the direction of
            ∇D(x). That takes two more passes, which see the same dropout and augmentation. For a
            smooth critic the error is of order h². A length that rounding would swallow, at the
            lowest precision inside the critic, is refused. The scores' first axis has to run over
            the samples or the packs.

    >>> r1_penalty(lambda x: 3 * x.sum(1), torch.zeros(8, 2))
    tensor(9.)

    Mescheder, Geiger and Nowozin (2018), *Which training methods for GANs do actually converge?*
    """
    return slopes_of(critic, data, scores, finite_difference).square().sum(1).mean() / 2


r2_penalty = r1_penalty


def gradient_penalty(
    critic: Critic, real: Tensor, fake: Tensor, *, finite_difference: float | None = None
) -> Tensor:
    """(‖∇D‖ − 1)², averaged over random points between real and generated samples.

    `critic` and `finite_difference` are as for `r1_penalty`. Each row of a pack gets its own point.

    >>> gradient_penalty(lambda x: 3 * x[:, 0], torch.zeros(8, 2), torch.ones(8, 2))
    tensor(4.)

    Gulrajani et al. (2017), *Improved training of Wasserstein GANs*.
    """
    if real.shape != fake.shape:
        raise ValueError(
            f"real and fake must have one shape, but have {tuple(real.shape)} and "
            f"{tuple(fake.shape)}"
        )
    share = torch.rand(len(real), *[1] * (real.ndim - 1), device=real.device).to(real)
    between = real.detach().lerp(fake.detach().to(real), share)
    lengths: Tensor = slopes_of(critic, between, None, finite_difference).norm(dim=1)
    return (lengths - 1).square().mean()


def lazy(penalty: Callable[[], Tensor], step: int, *, every: int) -> Tensor | float:
    """`every * penalty()` at the steps 0, `every`, 2·`every` and so on. At the others, 0.

    On average that is the whole penalty, for a fraction of its cost. `step` is your loop's count of
    iterations, so all calls of one iteration agree, and there is no state to save.

    >>> [float(lazy(lambda: torch.tensor(1.0), step, every=3)) for step in range(4)]
    [3.0, 0.0, 0.0, 3.0]

    Karras et al. (2020), *Analyzing and improving the image quality of StyleGAN*.
    """
    if not callable(penalty):
        raise TypeError("lazy takes a function, so that it can skip the work: lambda: penalty")
    is_due = checks.count("step", step, minimum=0) % checks.count("every", every) == 0
    return every * penalty() if is_due else 0.0


class LeCam(Memory):
    """Draws the scores of real and generated data toward each other's moving average.

        mean (D(x) − α_fake)² + mean (D(G(z)) − α_real)²,    α ← decay·α + (1 − decay)·mean score

    It is for small data sets, and needs no further pass through D. In training mode, each call
    first moves the two anchors α, which start at 0. Under `torch.distributed`, they follow the
    scores of all processes, so every process has to make the call.

    Args:
        one_sided: count only real scores above their anchor and generated ones below theirs, as the
            authors' code does.
        warmup_steps: in this many first calls in training mode, the penalty is 0 and the anchors
            are the batch's mean scores, as in the authors' code. After loading a state that was
            stored without a warm-up, the warm-up counts as over.

    >>> LeCam(decay=0.5)(torch.tensor([2.0]), torch.tensor([-2.0]))
    tensor(18.)

    Tseng et al. (2021), *Regularizing generative adversarial networks under limited data*.
    """

    anchors: Tensor
    """α_real and α_fake."""
    calls: Tensor
    """Those in training mode. Only a warm-up needs them, so only then are they in the state."""
    warmup_steps = 0

    def __init__(
        self, *, decay: float = 0.99, one_sided: bool = False, warmup_steps: int = 0
    ) -> None:
        super().__init__()
        self.decay = checks.fraction("decay", decay, "[)")
        self.one_sided = checks.flag("one_sided", one_sided)
        self.warmup_steps = checks.count("warmup_steps", warmup_steps, minimum=0)
        self.register_buffer("anchors", torch.zeros(2, device="cpu"))
        if self.warmup_steps:
            self.register_buffer("calls", torch.tensor(0, device="cpu"))

    def forward(self, real: Tensor, fake: Tensor) -> Tensor:
        """The penalty, from the scores of real and of generated data."""
        real, fake = widened(check_scores("real", real)), widened(check_scores("fake", fake))
        if self.training:
            self._follow(torch.stack([real.mean(), fake.mean()]).detach())
        above, below = real - self.anchors[1], self.anchors[0] - fake
        if self.one_sided:
            above, below = above.relu(), below.relu()
        penalty = above.square().mean() + below.square().mean()
        return penalty.where(self.calls > self.warmup_steps, 0.0) if self.warmup_steps else penalty

    def _follow(self, means: Tensor) -> None:
        self._hold()
        sums = self._summed(torch.cat([means, means.new_ones(1)]), self.anchors)
        means = sums[:2] / sums[2]
        moved = self.anchors.lerp(means, 1 - self.decay)
        if self.warmup_steps:
            self.calls += 1
            moved = moved.where(self.calls > self.warmup_steps, means)
        # A loss scaler skips a step that overflowed, and the anchors have to survive it too.
        self.anchors.copy_(moved.where(moved.isfinite(), self.anchors))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """Anchors that were stored without a warm-up are in use already, so it counts as over."""
        if self.warmup_steps and f"{prefix}anchors" in state:
            state.setdefault(f"{prefix}calls", torch.tensor(self.warmup_steps + 1))
        super()._load_from_state_dict(state, prefix, *others)
