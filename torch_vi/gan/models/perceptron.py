"""Fully connected networks, for points and small images."""

import math
from collections.abc import Callable
from itertools import pairwise

from torch import Tensor, nn

from torch_vi._utils import checks


def mlp(
    shape: tuple[int, ...], latent_dim: int, width: int, *, depth: int = 2
) -> tuple[nn.Module, nn.Module]:
    """`depth` hidden layers of `width` units in each network."""
    size, hidden = math.prod(shape), [width] * checks.count("model_options.depth", depth)
    as_image = [nn.Tanh(), nn.Unflatten(1, shape)] if len(shape) > 1 else []
    return (
        nn.Sequential(*_layers([latent_dim, *hidden, size], _leaky), *as_image),
        nn.Sequential(nn.Flatten(), *_layers([size, *hidden, 1], _leaky)),
    )


def steep_mlp(
    shape: tuple[int, ...], latent_dim: int, width: int, *, gain: float = 4.0
) -> tuple[nn.Module, nn.Module]:
    """For points in narrow clusters, which a generator reaches only by a staircase of a function.

    Rectifiers take very long to build one. Here each layer's output is multiplied by `gain`, and
    the units are tanh, which is then nearly a step.
    """
    if len(shape) != 1:
        raise ValueError("steep-mlp is for points. For images, use model=mlp, dcgan or resnet")
    scale = _Scale(checks.positive("model_options.gain", gain))
    generator = _layers([latent_dim, width, width, *shape], lambda: [scale, nn.Tanh()])
    discriminator = _layers([*shape, width, width, width, 1], _leaky)
    return nn.Sequential(*generator, scale), nn.Sequential(*discriminator)


def _layers(sizes: list[int], activation: Callable[[], list[nn.Module]]) -> list[nn.Module]:
    layers: list[nn.Module] = [nn.Linear(sizes[0], sizes[1])]
    for inputs, outputs in pairwise(sizes[1:]):
        layers += [*activation(), nn.Linear(inputs, outputs)]
    return layers


def _leaky() -> list[nn.Module]:
    return [nn.LeakyReLU(0.2)]


class _Scale(nn.Module):
    def __init__(self, factor: float) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, batch: Tensor) -> Tensor:
        return self.factor * batch
