"""A StyleGAN2 (Karras et al., 2020) for photographs of 16 by 16 pixels."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, interpolate, leaky_relu, linear, softplus

from suite.data import draw
from suite.distances import photograph_distance
from suite.real_data import photographs
from suite.tasks.parts import Game, Make, descend, squared_slope

STYLE = 128
PENALTY_EVERY = 8


def stylegan2(make: Make) -> Game:
    """Equalized and modulated layers, a mapping network 100 times slower, and a lazy R1."""
    images, _ = photographs()
    generator, critic = _Generator(), _Critic()
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)
    turns = 0

    def turn() -> None:
        nonlocal turns
        turns += 1
        is_penalized = turns % PENALTY_EVERY == 0
        real, fake = draw(images, 16).requires_grad_(is_penalized), generator(16)
        on_real = critic(real)
        loss = (softplus(-on_real) + softplus(critic(fake.detach()))).mean()
        if is_penalized:
            loss = loss + 0.05 * PENALTY_EVERY * squared_slope(on_real, real).mean()
        descend(d_opt, loss)
        descend(g_opt, softplus(-critic(fake)).mean())

    def score() -> float:
        return photograph_distance(torch.cat([generator(100) for _ in range(40)]), images[:5000])

    return Game(generator, turn, score)


def _activate(batch: Tensor) -> Tensor:
    return math.sqrt(2) * leaky_relu(batch, 0.2)


class _Equalized(nn.Module):
    """A linear layer or a convolution. Its weights are stored at variance 1/speed²."""

    def __init__(self, *shape: int, speed: float = 1.0, bias: float = 0.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(shape) / speed)
        self.bias = nn.Parameter(torch.full(shape[:1], bias))
        self.speed, self.gain = speed, speed / math.sqrt(math.prod(shape[1:]))

    def forward(self, batch: Tensor) -> Tensor:
        weight, bias = self.gain * self.weight, self.speed * self.bias
        if weight.ndim == 2:
            return linear(batch, weight, bias)
        return conv2d(batch, weight, bias, padding=weight.shape[-1] // 2)


class _Modulated(nn.Module):
    """With a kernel of 1 it draws colours, and is neither demodulated nor activated."""

    def __init__(self, inputs: int, outputs: int, kernel: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(1, outputs, inputs, kernel, kernel))
        self.bias = nn.Parameter(torch.zeros(1, outputs, 1, 1))
        self.noise = nn.Parameter(torch.zeros(1)) if kernel > 1 else None
        self.affine = _Equalized(inputs, STYLE, bias=1.0)

    def forward(self, batch: Tensor, style: Tensor) -> Tensor:
        scales, weight = self.affine(style), self.weight[0] / self.weight[0, 0].numel() ** 0.5
        batch = conv2d(batch * scales[..., None, None], weight, padding=weight.shape[-1] // 2)
        if self.noise is None:
            return batch + self.bias
        norms = (scales.square() @ weight.square().sum((2, 3)).T + 1e-8).sqrt()
        noise = self.noise * torch.randn_like(batch[:, :1])
        return _activate(batch / norms[..., None, None] + noise + self.bias)


class _Generator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.mapping = nn.ModuleList(_Equalized(STYLE, STYLE, speed=0.01) for _ in range(4))
        self.start = nn.Parameter(torch.randn(1, 128, 4, 4))
        widths = ((128, 64), (64, 48), (48, 16))
        self.layers = nn.ModuleList(_Modulated(*pair, 3) for pair in widths)
        self.colours = nn.ModuleList(_Modulated(outputs, 3, 1) for _, outputs in widths)

    def forward(self, count: int) -> Tensor:
        style = torch.randn(count, STYLE)
        for layer in self.mapping:
            style = _activate(layer(style))
        features = self.layers[0](self.start, style)
        image = self.colours[0](features, style)
        for layer, colours in zip(self.layers[1:], self.colours[1:], strict=True):
            features = layer(interpolate(features, scale_factor=2), style)
            image = interpolate(image, scale_factor=2, mode="bilinear") + colours(features, style)
        return image


class _Critic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        widths = ((32, 16), (64, 32))
        self.first = _Equalized(16, 3, 3, 3)
        self.layers = nn.ModuleList(_Equalized(*pair, 3, 3) for pair in widths)
        self.skips = nn.ModuleList(_Equalized(*pair, 1, 1) for pair in widths)
        self.last = _Equalized(64, 65, 3, 3)
        self.hidden, self.head = _Equalized(128, 64 * 16), _Equalized(1, 128)

    def forward(self, images: Tensor) -> Tensor:
        features = _activate(self.first(images))
        for layer, skip in zip(self.layers, self.skips, strict=True):
            changes = avg_pool2d(_activate(layer(features)), 2)
            features = (changes + skip(avg_pool2d(features, 2))) / math.sqrt(2)
        spread = (features.var(0, correction=0) + 1e-8).sqrt().mean().expand_as(features[:, :1])
        features = _activate(self.last(torch.cat([features, spread], 1)))
        return self.head(_activate(self.hidden(features.flatten(1))))
