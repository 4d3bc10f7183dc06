"""Generators and discriminators."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from torch import nn


class Networks(NamedTuple):
    generator: nn.Module
    """From noise of shape (batch, latent_dim) to images in [-1, 1]."""
    discriminator: nn.Module
    """From images to one score each."""


def mlp(shape: Sequence[int], latent_dim: int, width: int) -> Networks:
    """Two hidden layers in each network, for images of this (channels, height, width)."""
    pixels = math.prod(shape)
    return Networks(
        nn.Sequential(
            *_layers(latent_dim, width, pixels), nn.Tanh(), nn.Unflatten(1, tuple(shape))
        ),
        nn.Sequential(nn.Flatten(), *_layers(pixels, width, 1)),
    )


def _layers(inputs: int, width: int, outputs: int) -> list[nn.Module]:
    return [
        nn.Linear(inputs, width),
        nn.LeakyReLU(0.2),
        nn.Linear(width, width),
        nn.LeakyReLU(0.2),
        nn.Linear(width, outputs),
    ]


MODELS: Mapping[str, Callable[[Sequence[int], int, int], Networks]] = {"mlp": mlp}
