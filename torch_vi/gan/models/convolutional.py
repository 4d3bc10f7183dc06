"""Convolutional networks, for images of any size.

A generator doubles a small picture until it covers the image, and crops the rest. No discriminator
has BatchNorm, so that each score belongs to one image, as gradient penalties require.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

_LARGEST_START = 7  # so 28 pixels begin as 7, and 32 or 64 as 4
_SMALLEST_END = 4
_HIDDEN = 128


class _Plan(NamedTuple):
    channels: int
    doublings: int
    start: tuple[int, int]
    surplus: tuple[int, int, int, int]
    """The pixels that the doubled start has beyond the image: left, right, top and bottom."""

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "_Plan":
        if len(shape) != 3:
            raise ValueError("a convolutional model needs images. For points, use model=mlp")
        channels, height, width = shape
        doublings = max(1, math.ceil(math.log2(max(height, width) / _LARGEST_START)))
        rows, columns = (math.ceil(side / 2**doublings) for side in (height, width))
        across, down = columns * 2**doublings - width, rows * 2**doublings - height
        surplus = (across // 2, across - across // 2, down // 2, down - down // 2)
        return cls(channels, doublings, (rows, columns), surplus)

    def seed(self, latent_dim: int, channels: int) -> list[nn.Module]:
        """From noise to the smallest picture."""
        size = channels * math.prod(self.start)
        return [nn.Linear(latent_dim, size), nn.Unflatten(1, (channels, *self.start))]

    def margin(self, sign: int) -> nn.Module:
        """Adds the surplus to an image, or with the sign −1 cuts it off."""
        left, right, top, bottom = (sign * pixels for pixels in self.surplus)
        return nn.ZeroPad2d((left, right, top, bottom)) if any(self.surplus) else nn.Identity()


def dcgan(shape: tuple[int, ...], latent_dim: int, width: int) -> tuple[nn.Module, nn.Module]:
    """Radford, Metz and Chintala (2016). Channels double from `width`, up to 8 times as many."""
    plan = _Plan.of(shape)
    widths = [plan.channels, *(width * min(2**level, 8) for level in range(plan.doublings))]
    up, down = plan.seed(latent_dim, widths[-1]), [plan.margin(+1)]
    for coarse, fine in pairwise(reversed(widths)):
        up += [nn.BatchNorm2d(coarse), nn.ReLU(), nn.ConvTranspose2d(coarse, fine, 4, 2, 1)]
    for fine, coarse in pairwise(widths):
        down += [nn.Conv2d(fine, coarse, 4, 2, 1), nn.LeakyReLU(0.2)]
    return (
        nn.Sequential(*up, plan.margin(-1), nn.Tanh()),
        nn.Sequential(*down, nn.Flatten(), nn.Linear(widths[-1] * math.prod(plan.start), 1)),
    )


def resnet(shape: tuple[int, ...], latent_dim: int, width: int) -> tuple[nn.Module, nn.Module]:
    """After Gulrajani et al. (2017), with `width` channels throughout."""
    plan = _Plan.of(shape)

    def convolution(inputs: int = width, outputs: int = width) -> nn.Module:
        return nn.Conv2d(inputs, outputs, 3, padding=1)

    def activation() -> list[nn.Module]:
        return [nn.BatchNorm2d(width), nn.ReLU()]

    up = plan.seed(latent_dim, width)
    down = [plan.margin(+1), convolution(inputs=plan.channels)]
    for _ in range(plan.doublings):
        up += [nn.Upsample(scale_factor=2)]
        up += [_Residual(*activation(), convolution(), *activation(), convolution())]
        down += [_Residual(nn.ReLU(), convolution(), nn.ReLU(), convolution()), nn.AvgPool2d(2)]
    up += [*activation(), convolution(outputs=plan.channels), plan.margin(-1), nn.Tanh()]
    down += [nn.ReLU(), nn.AvgPool2d(plan.start), nn.Flatten(), nn.Linear(width, 1)]
    return nn.Sequential(*up), nn.Sequential(*down)


def resize_conv(shape: tuple[int, ...], latent_dim: int, width: int) -> tuple[nn.Module, nn.Module]:
    """The generator enlarges and then convolves, so it draws no checkerboard (Odena et al., 2016).

    It gets fresh noise at each resolution, as in StyleGAN, and needs no streaks to fake a texture.
    Each network has a hidden layer that sees the whole picture. Without one, the discriminator
    judges each patch alone, and the generator draws shapes whose parts do not belong together.
    """
    plan = _Plan.of(shape)
    widths = [plan.channels, *(width * min(2**level, 8) for level in range(plan.doublings + 1))]
    hidden = [nn.Linear(latent_dim, _HIDDEN), nn.LeakyReLU(0.2)]
    return _resizing(shape, widths, [*hidden, *plan.seed(_HIDDEN, widths[-2])])


def photo(shape: tuple[int, ...], latent_dim: int, width: int) -> tuple[nn.Module, nn.Module]:
    """`resize_conv` for the fine detail and the many colours of photographs.

    Each coarser level adds only half of `width` channels, so more of the time goes to the finest.
    The noise becomes the smallest picture directly.
    """
    plan = _Plan.of(shape)
    widths = [plan.channels, *(width * (2 + level) // 2 for level in range(plan.doublings + 1))]
    return _resizing(shape, widths, plan.seed(latent_dim, widths[-2]))


def _resizing(
    shape: tuple[int, ...], widths: list[int], seed: list[nn.Module]
) -> tuple[nn.Module, nn.Module]:
    """`widths` are the channels from the image down to one level below the smallest picture."""
    top = widths[-2]
    up = [*seed, _ChannelsLast(), nn.BatchNorm2d(top), nn.LeakyReLU(0.2)]
    up += [nn.Conv2d(top, top, 3, 1, 1)]
    for coarse, fine in pairwise(reversed(widths[:-1])):
        up += [nn.BatchNorm2d(coarse), _Noise(coarse), nn.LeakyReLU(0.2)]
        up += [_Enlarging(coarse, fine, 3, padding=1)]
    down: list[nn.Module] = []
    rows, columns = shape[1:]
    for fine, coarse in pairwise(widths):
        down += [nn.Conv2d(fine, coarse, (4 - rows % 2, 4 - columns % 2), 2, 1), nn.LeakyReLU(0.2)]
        rows, columns = math.ceil(rows / 2), math.ceil(columns / 2)
        if max(rows, columns) <= _SMALLEST_END:
            break
    down += [nn.Flatten(), nn.Linear(coarse * rows * columns, _HIDDEN), nn.LeakyReLU(0.2)]
    return (
        nn.Sequential(*up, _Plan.of(shape).margin(-1), nn.Tanh()),
        nn.Sequential(_ChannelsLast(), *down, nn.Linear(_HIDDEN, 1)),
    )


class _Enlarging(nn.Conv2d):
    """Doubles each pixel and convolves by 3 × 3, in 4/9 of the operations that this would take."""

    def forward(self, input: Tensor) -> Tensor:
        kernel = functional.avg_pool2d(self.weight, 2, 1, 1, divisor_override=1)
        return functional.conv_transpose2d(
            input, kernel.flip(2, 3).transpose(0, 1), self.bias, 2, 1
        )


class _Noise(nn.Module):
    """Adds one random picture to all channels, each with a strength that it learns."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.strength = nn.Parameter(torch.zeros(channels, 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        return images.addcmul(self.strength.to(images.dtype), torch.randn_like(images[:, :1]))


class _ChannelsLast(nn.Module):
    """The layout in which convolutions are fastest. Later layers keep it."""

    def forward(self, images: Tensor) -> Tensor:
        return images.clone(memory_format=torch.channels_last)


class _Residual(nn.Sequential):
    def forward(self, input: Tensor) -> Tensor:
        change: Tensor = super().forward(input)
        return input + change
