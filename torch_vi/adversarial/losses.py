"""The players' losses, from the discriminator's scores before any sigmoid."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import relu, softplus

from torch_vi._utils import checks
from torch_vi.adversarial import graphs
from torch_vi.oracles import Player, parameters_of

_LOSS_SCALES = [2.0**power for power in range(20, -9, -4)]


class Loss(NamedTuple):
    """Each player's loss, from the scores of real and of generated data."""

    generator: Callable[[Any, Tensor], Tensor]
    discriminator: Callable[[Tensor, Tensor], Tensor]
    is_paired: bool = False
    """Whether the generator needs the real scores too."""
    has_threshold: bool = True
    """Whether a score above zero means real. Otherwise only differences of scores count."""


def _cross_entropy(real: Tensor, fake: Tensor) -> Tensor:
    return softplus(-real).mean() + softplus(fake).mean()


def _hinge(real: Tensor, fake: Tensor) -> Tensor:
    return relu(1 - real).mean() + relu(1 + fake).mean()


def _wasserstein(real: Tensor, fake: Tensor) -> Tensor:
    return fake.mean() - real.mean()


def _pairing(higher: Tensor, lower: Tensor) -> Tensor:
    if higher.shape != lower.shape:  # broadcasting would compare every sample with every other
        raise ValueError(
            "the relativistic loss pairs each real score with a generated one, but their shapes "
            f"are {tuple(higher.shape)} and {tuple(lower.shape)}"
        )
    return softplus(lower - higher).mean()


LOSSES: Mapping[str, Loss] = {
    "non-saturating": Loss(lambda _, fake: softplus(-fake).mean(), _cross_entropy),
    "minimax": Loss(lambda _, fake: -softplus(fake).mean(), _cross_entropy),
    "hinge": Loss(lambda _, fake: -fake.mean(), _hinge),
    "wasserstein": Loss(lambda _, fake: -fake.mean(), _wasserstein, has_threshold=False),
    "relativistic": Loss(
        lambda real, fake: _pairing(fake, real), _pairing, is_paired=True, has_threshold=False
    ),
}


def discriminator_loss(real: Tensor, fake: Tensor, *, kind: str = "non-saturating") -> Tensor:
    """What the discriminator minimizes, from its scores r of real and f of generated data.

        "non-saturating", "minimax"    softplus(−r) + softplus(f)
        "hinge"                        relu(1 − r) + relu(1 + f)
        "wasserstein"                  f − r
        "relativistic"                 softplus(f − r), for pairs of samples

    Each term is a mean over the batch. The last is the loss of Huang et al. (2024), *The GAN is
    dead; long live the GAN!*, who add `r1_penalty` and `r2_penalty` with equal weights.

    >>> discriminator_loss(torch.tensor([2.0]), torch.tensor([0.5]), kind="hinge")
    tensor(1.5000)
    """
    loss = LOSSES[checks.choice("kind", kind, LOSSES)]
    return loss.discriminator(check_scores("real", real), check_scores("fake", fake))


def generator_loss(
    fake: Tensor, *, kind: str = "non-saturating", real: Tensor | None = None
) -> Tensor:
    """What the generator minimizes, from the scores f of generated data.

        "non-saturating"          softplus(−f)
        "minimax"                 −softplus(f)
        "hinge", "wasserstein"    −f
        "relativistic"            softplus(r − f), which needs the scores r as `real`

    >>> generator_loss(torch.ones(4), kind="relativistic", real=torch.ones(4))
    tensor(0.6931)
    """
    loss = LOSSES[checks.choice("kind", kind, LOSSES)]
    if loss.is_paired:
        if real is None:
            raise ValueError(f"the {kind} loss needs the scores of real data too. Pass real=D(x)")
        check_scores("real", real)
    return loss.generator(real, check_scores("fake", fake))


def adaptive_weight(
    reconstruction: Tensor,
    adversarial: Tensor,
    last_layer: Player,
    *,
    eps: float = 1e-4,
    limit: float = 1e4,
) -> Tensor:
    """The weight λ at which two losses pull equally hard on a decoder's last layer.

        λ = min(‖∇ reconstruction‖ / (‖∇ adversarial‖ + eps), limit)

    Minimize `reconstruction + λ * adversarial`. λ is a constant for autograd, no `.grad` changes,
    and both losses can still be backpropagated. In float16, pass them as they are, without a
    `GradScaler`'s factor: they are scaled here, so that small gradients do not vanish.

    Compiled code may refuse a second backward pass, with an error about donated buffers. In that
    case, set `torch._functorch.config.donated_buffer = False` before its first call.

    Args:
        last_layer: the weight of the decoder's last layer, as in the paper. A module or several
            tensors count together, which suits a layer under weight norm.
        eps, limit: those of the authors' code.

    >>> w = torch.ones(1, requires_grad=True)
    >>> adaptive_weight(6 * w.sum(), 2 * w.sum(), w, eps=0)
    tensor(3.)

    Esser, Rombach and Ommer (2021), *Taming transformers for high-resolution image synthesis*.
    """
    eps, limit = checks.non_negative("eps", eps), checks.positive("limit", limit)
    weights = [weight for weight in parameters_of(last_layer) if weight.requires_grad]
    pull = _pull("reconstruction", reconstruction, weights)
    ratio = pull / (_pull("adversarial", adversarial, weights) + eps)
    return ratio.where(pull != 0, 0.0).clamp(max=limit)


def _pull(name: str, loss: Tensor, weights: list[Tensor]) -> Tensor:
    """The norm of the gradient. In float16, it is taken at the largest scale that stays finite."""
    if weights and loss.requires_grad:
        if loss.numel() != 1:
            raise ValueError(
                f"the {name} loss must be one number, but has shape {tuple(loss.shape)}. Take "
                "its mean"
            )
        steps = graphs.steps_between(weights, loss)
        is_opaque = any(step.name() == graphs.COMPILED for step in steps)
        may_vanish = is_opaque or torch.float16 in graphs.dtypes_of(steps)
        scales = _LOSS_SCALES if may_vanish else [1.0]
        for scale in scales:
            if not (gradients := graphs.gradients_of(loss, weights, scale)):
                break
            norm: Tensor = torch.cat([gradient.flatten() for gradient in gradients]).norm()
            if scale == scales[-1] or norm.isfinite():
                return norm
    raise ValueError(
        f"the {name} loss has no gradient for last_layer. Is the layer frozen, its output "
        "detached, or this under torch.no_grad()? If its weight is parametrized, pass the module"
    )


def check_scores(name: str, scores: Any) -> Tensor:
    if not isinstance(scores, Tensor):
        raise TypeError(
            f"{name} must be a tensor of the discriminator's scores, not a "
            f"{type(scores).__name__}. For several discriminators, call this once for each"
        )
    return scores
