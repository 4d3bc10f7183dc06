"""Samples from a generator, and from a finished or interrupted run."""

from collections.abc import Iterator, Mapping
from typing import Any
from unicodedata import normalize

import torch
from torch import Tensor, nn

from torch_vi._utils.sampling import seeded_aside
from torch_vi.gan import models
from torch_vi.gan.settings import Settings
from torch_vi.gan.training import load_weights, twin_networks

_BATCH = 250


def draw_inputs(latent_dim: int, classes: Mapping[str, int], count: int, seed: int) -> list[Tensor]:
    """A generator's arguments: noise and, if there are classes, labels as frequent as these are."""
    source = torch.Generator().manual_seed(seed)
    noise = torch.randn(count, latent_dim, generator=source, device="cpu")
    if not classes:
        return [noise]
    sizes = torch.tensor([*classes.values()], dtype=torch.float64, device="cpu")
    return [noise, torch.multinomial(sizes, count, replacement=True, generator=source)]


def run_on(generator: nn.Module, noise: Tensor, *labels: Tensor) -> Tensor:
    like = next(generator.parameters())
    with torch.no_grad():
        samples: Tensor = generator(noise.to(like), *(each.to(like.device) for each in labels))
    return samples


def generate(generator: nn.Module, inputs: list[Tensor]) -> Iterator[Tensor]:
    """Batches on the CPU, from the generator in evaluation mode, in which it stays."""
    generator.eval()
    for batch in zip(*(tensor.split(_BATCH) for tensor in inputs), strict=True):
        yield run_on(generator, *batch).float().cpu()


def sample_run(
    checkpoint: Mapping[str, Any],
    count: int,
    seed: int,
    *,
    device: torch.device,
    may_import: bool,
    only: str | None = None,
) -> Iterator[Tensor]:
    """Batches of images in [-1, 1], or of points, from a run's averaged generator.

    `only` names the one class to draw.
    """
    settings = Settings.from_dict(checkpoint["settings"])
    if settings.model not in models.MODELS and not may_import:
        raise ValueError(
            f"the run's model is the code {settings.model!r}, and a checkpoint may not run code "
            "unasked. If you trust it, add --import-model"
        )
    classes = checkpoint["classes"] if only is None else _one_of(checkpoint["classes"], only)
    generator, _ = twin_networks(settings, checkpoint["shape"], len(classes), device)
    load_weights(generator, checkpoint["averaged_generator"], "generator")
    with seeded_aside(seed, device):  # a generator may draw noise of its own
        yield from generate(generator, draw_inputs(settings.latent_dim, classes, count, seed))


def _one_of(classes: Mapping[str, int], name: str) -> dict[str, int]:
    """The classes, with all but one of them empty."""
    if not classes:
        raise ValueError("the run has no classes to choose from. Train with conditional=true")
    # Some file systems store a letter and its accent apart, and a keyboard types them as one.
    alike = [each for each in classes if normalize("NFC", each) == normalize("NFC", name)]
    if not alike:
        raise ValueError(f"unknown class {name!r}. The run has: {', '.join(map(repr, classes))}")
    chosen = name if name in classes else alike[0]
    return {each: int(each == chosen) for each in classes}
