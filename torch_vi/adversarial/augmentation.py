"""Random changes of images that gradients pass through, with a probability that can adapt."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_vi._utils import checks
from torch_vi.adversarial.losses import check_scores
from torch_vi.adversarial.memory import Memory

_BATCHES_PER_CHANGE = 4


def _uniform(images: Tensor) -> Tensor:
    """One number in [0, 1) for each image."""
    return torch.rand(len(images), 1, 1, 1, device=images.device)


def _or_else(drawn: Tensor, neutral: float, probability: Tensor) -> Tensor:
    """An image that is spared gets the neutral setting, which costs no pass over its pixels."""
    return drawn.where(_uniform(drawn) < probability, neutral)


def _brightness(images: Tensor, probability: Tensor) -> Tensor:
    return images + _or_else(_uniform(images) - 0.5, 0, probability).to(images)


def _saturation(images: Tensor, probability: Tensor) -> Tensor:
    factor = _or_else(2 * _uniform(images), 1, probability)
    return images.mean(1, keepdim=True).lerp(images, factor.to(images))


def _contrast(images: Tensor, probability: Tensor) -> Tensor:
    factor = _or_else(_uniform(images) + 0.5, 1, probability)
    return images.mean((1, 2, 3), keepdim=True).lerp(images, factor.to(images))


def _offsets(images: Tensor, low: int, high: int) -> Tensor:
    """One whole number from `low` to `high` for each image."""
    return torch.randint(low, high + 1, (len(images), 1, 1, 1), device=images.device)


def _grid(images: Tensor) -> tuple[Tensor, Tensor]:
    """The pixels' rows and columns."""
    rows, columns = (torch.arange(side, device=images.device) for side in images.shape[2:])
    return rows[:, None], columns


def _translation(images: Tensor, probability: Tensor) -> Tensor:
    height, width = images.shape[2:]
    reaches = (int(side / 8 + 0.5) for side in (height, width))
    shifts = torch.cat([_offsets(images, -reach, reach) for reach in reaches], 1)
    down, across = _or_else(shifts, 0, probability).chunk(2, 1)
    rows, columns = _grid(images)
    sources = (rows + down + 1).clamp(0, height + 1) * (width + 2)
    sources = sources + (columns + across + 1).clamp(0, width + 1)
    framed = pad(images, (1, 1, 1, 1)).flatten(2)
    return framed.gather(2, sources.expand(images.shape).flatten(2)).view(images.shape)


def _cutout(images: Tensor, probability: Tensor) -> Tensor:
    inside = []
    for pixels, side in zip(_grid(images), images.shape[2:], strict=True):
        size = int(side / 2 + 0.5)
        places = pixels + _offsets(images, size // 2 - (side - size % 2), size // 2)
        inside.append((places >= 0) & (places < size))
    return images.masked_fill(_or_else(inside[0], False, probability) & inside[1], 0.0)


CHANGES: Mapping[str, tuple[Callable[[Tensor, Tensor], Tensor], ...]] = {
    "color": (_brightness, _saturation, _contrast),
    "translation": (_translation,),
    "cutout": (_cutout,),
}


def check_changes(name: str, value: object) -> list[str]:
    """Names from `CHANGES`, as a list or with commas between them."""
    names = [part.strip() for part in value.split(",")] if isinstance(value, str) else value
    if not isinstance(names, list | tuple):
        raise TypeError(f"{name} must be a list of some of {', '.join(CHANGES)}, not {value!r}")
    return [checks.choice(f"entry of {name}", each, CHANGES) for each in names]


class Augment(Memory):
    """Changes each image at random, so that a discriminator cannot learn a small set by heart.

    Apply it to all that the discriminator sees, real and generated, in both players' turns. The
    generator then learns the data as it is, without the changes. It takes images in [-1, 1], of
    shape (batch, channels, height, width). In evaluation mode it does nothing.

    Args:
        changes: any of these, in the order in which to apply them.
            "color" adds up to ±0.5, and scales saturation by 0 to 2 and contrast by 0.5 to 1.5.
            "translation" shifts by up to an eighth of each side, and fills with zeros.
            "cutout" sets a rectangle of half of each side to zero.
        probability: with which each change is applied to an image. With a `target`, it is where
            the probability starts. By default it is `max_probability`, or 0 with a `target`.
        target: lets the probability follow the overfitting r = mean sign(D(real)), of which
            `observe` tells it. After every four batches, it rises if r is above the target, and
            falls if r is below. The paper's target is 0.6.
        ramp: the number of real images in which the probability can go from 0 to 1.
        max_probability: a cap on the probability. Near 1, the discriminator sees almost no
            unchanged image, and the changes can leak into the generated ones. The cap also holds
            for a loaded state.

    Attributes:
        probability: the present one, as a tensor. `state_dict` holds it.

    >>> augment = Augment(target=0.6, ramp=1000)
    >>> for _ in range(4):
    ...     augment.observe(torch.ones(25))  # the discriminator is sure of every real image
    >>> augment.probability, augment(torch.zeros(25, 3, 8, 8)).shape
    (tensor(0.1000), torch.Size([25, 3, 8, 8]))

    The changes are from Zhao et al. (2020), *Differentiable augmentation for data-efficient GAN
    training*, and the adaptation from Karras et al. (2020), *Training generative adversarial
    networks with limited data*.
    """

    probability: Tensor
    tally: Tensor
    """Since the last adaptation: the sum of the signs, the images, and the batches."""
    max_probability = 1.0

    def __init__(
        self,
        changes: str | Iterable[str] = ("color", "translation", "cutout"),
        *,
        probability: float | None = None,
        target: float | None = None,
        ramp: int = 500_000,
        max_probability: float = 1.0,
    ) -> None:
        super().__init__()
        self.changes = check_changes("changes", changes)
        self.target = checks.optional(checks.fraction)("target", target)
        self.ramp = checks.count("ramp", ramp)
        self.max_probability = checks.fraction("max_probability", max_probability, "[]")
        default = self.max_probability if target is None else 0.0
        start = checks.fraction(
            "probability", default if probability is None else probability, "[]"
        )
        if start > self.max_probability:
            raise ValueError(
                f"probability is {start}, which is above max_probability={max_probability}. Lower "
                "the one, or raise the other"
            )
        self.register_buffer("probability", torch.tensor(start, device="cpu"))
        self.register_buffer("tally", torch.zeros(3, device="cpu"))

    def forward(self, images: Tensor) -> Tensor:
        """New images. It draws from torch's global generator, which `SameSampleSEG` replays."""
        if images.ndim != 4 or not images.is_floating_point():
            raise ValueError(
                "Augment takes floating-point images of shape (batch, channels, height, width), "
                f"but got {images.dtype} of shape {tuple(images.shape)}"
            )
        if not self.training:
            return images
        for name in self.changes:
            for change in CHANGES[name]:
                images = change(images, self.probability)
        return images

    @torch.no_grad()
    def observe(self, real: Tensor, fake: Tensor | None = None) -> None:
        """Take note of the scores of a real batch, once in each step of the discriminator.

        Under `torch.distributed` every process has to call it, and all get the same probability.
        Without a `target`, or in evaluation mode, it does nothing.

        Args:
            fake: the scores of generated data. Give them with the relativistic or the Wasserstein
                loss, where a score's sign means nothing. The signs are then taken from the
                midpoint between the two mean scores.
        """
        if self.target is None or not self.training:
            return
        real = check_scores("real", real).float()
        if fake is not None:
            real = real - (real.mean() + check_scores("fake", fake).float().mean()) / 2
        signs = real.nan_to_num().sign().reshape(len(real), -1).mean(1)
        self._hold()
        counts = torch.stack([signs.sum(), signs.new_tensor(len(signs))])
        self.tally[:2] += self._summed(counts, self.tally)
        self.tally[2] += 1
        total, images, batches = self.tally
        is_due = batches >= _BATCHES_PER_CHANGE  # a tensor, so that nothing waits for the device
        change = (total / images - self.target).sign() * images / self.ramp
        self.probability.add_(change * is_due).clamp_(0, self.max_probability)
        self.tally.mul_(~is_due)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        """The state may come from a run with a higher cap."""
        super()._load_from_state_dict(*arguments)
        self.probability.clamp_(max=self.max_probability)
