"""Features that need no training and no download. Each is the same for the same data."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

Features: TypeAlias = Callable[[Tensor], Tensor]
KINDS = ("images", "rows", "sequences")

_MOST_COLUMNS = 1024  # the Fréchet distance costs the cube of their number
_LARGEST_SIDE = 64
_WAVES = 96
_FLAT = 0.05  # a contrast below this is not raised to 1


def kind_of(shape: torch.Size) -> str:
    """For one sample's shape."""
    if len(shape) == 3:
        return "images"
    return "rows" if len(shape) < 2 and shape.numel() <= _MOST_COLUMNS else "sequences"


class RandomNetwork:
    """The mean activations of each layer of a convolutional network with random weights.

    The early layers see noise and blur, and the late ones shapes. A coarse copy of the sample adds
    its layout. An image's contrast is divided out at each layer, and counts as one feature, as it
    would otherwise drown the shapes. A sequence's longer axis is its time.
    """

    def __init__(self, example: Tensor, kind: str) -> None:
        self._is_image = kind == "images"
        if example.ndim not in ((3, 4) if self._is_image else (2, 3)) or (
            self._is_image and example.ndim == 4 and example.shape[1] > max(4, example.shape[3])
        ):
            raise ValueError(
                f"samples of shape {tuple(example.shape[1:])} are neither images with their "
                "channels first, nor sequences. Reshape them, or give a function as features"
            )
        example = self._arranged(example)
        axes = [0, *range(2, example.ndim)]
        self._mean, spread = example.mean(axes, keepdim=True), example.std(axes, keepdim=True)
        self._spread = spread.where(spread > 0, 1)
        random, channels = torch.Generator().manual_seed(0), example.shape[1]
        widths, taps = ((32, 64, 96), (3, 3)) if self._is_image else (5 * (32,), (9,))
        self._filters = []
        for width in widths:
            filters = torch.randn(width, channels, *taps, generator=random, device="cpu")
            # Half of them ignore what is constant, which would otherwise drown the detail.
            filters[::2] -= filters[::2].mean([*range(2, filters.ndim)], keepdim=True)
            self._filters.append(filters * math.sqrt(2 / filters[0].numel()))
            channels = width

    def __call__(self, batch: Tensor) -> Tensor:
        signal = (self._arranged(batch) - self._mean.to(batch.device)) / self._spread.to(
            batch.device
        )
        return (self._of_images if self._is_image else self._of_sequences)(signal)

    def _of_images(self, images: Tensor) -> Tensor:
        centred = images - (colour := images.mean((2, 3), keepdim=True))
        contrast = centred.square().mean((1, 2, 3), keepdim=True).sqrt()
        maps = centred / (contrast + _FLAT)
        found = [colour[:, :4], contrast, functional.adaptive_avg_pool2d(maps[:, :4], 3)]
        for filters in self._filters:
            maps = functional.conv2d(maps, filters.to(maps), padding=1).relu()
            found.append((mean := maps.mean((2, 3), keepdim=True)).sqrt())
            maps = (maps - mean) / ((maps - mean).square().mean(1, keepdim=True).sqrt() + _FLAT)
            maps = functional.avg_pool2d(maps, 2) if min(maps.shape[2:]) >= 4 else maps
        return torch.cat([part.flatten(1) for part in found], 1)

    def _of_sequences(self, signal: Tensor) -> Tensor:
        found = [functional.adaptive_avg_pool1d(signal[:, :16], 4).flatten(1)]
        for filters in self._filters:
            signal = functional.conv1d(signal, filters.to(signal), padding="same").relu()
            found.append(signal.mean(2).sqrt())
            signal = functional.avg_pool1d(signal, 3) if signal.shape[2] >= 6 else signal
        return torch.cat(found, 1)

    def _arranged(self, batch: Tensor) -> Tensor:
        batch = batch.float()
        if batch.ndim == 2 + self._is_image:
            batch = batch[:, None]
        if not self._is_image:
            return batch.mT if batch.shape[1] > batch.shape[2] else batch
        factor = math.ceil(max(batch.shape[2:]) / _LARGEST_SIDE)
        return functional.avg_pool2d(batch, factor, ceil_mode=True) if factor > 1 else batch


class Standardized:
    """Gives each feature the same weight, and the real data a total variance of about 1.

    A table also gets random waves of its columns. They show what means and covariances do not, such
    as separate modes.
    """

    def __init__(self, real: Tensor, *, adds_waves: bool) -> None:
        # A category that is very rare would count for too much.
        spread = real.std(0).maximum(0.05 * (real.amax(0) - real.amin(0)))
        self._mean, self._spread = real.mean(0), spread.where(spread > 0, 1)
        count, columns = _WAVES * adds_waves, real.shape[1]
        waves = torch.randn(
            columns, count, generator=torch.Generator().manual_seed(0), device="cpu"
        )
        self._waves = waves * torch.logspace(0, 1, count, device="cpu") / math.sqrt(columns)

    def __call__(self, rows: Tensor) -> Tensor:
        rows = (rows - self._mean) / self._spread
        phases = rows @ self._waves.to(rows) + torch.arange(self._waves.shape[1]).to(rows)
        both = torch.cat([rows, math.sqrt(2) * phases.cos()], 1)
        return both / math.sqrt(both.shape[1])
