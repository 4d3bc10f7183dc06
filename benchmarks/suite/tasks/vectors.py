"""GANs on points, table rows and sequences."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention, softplus

from suite.data import constants, draw
from suite.distances import histogram_distance, sliced_wasserstein
from suite.tasks.parts import Game, Make, descend, mlp, squared_slope


def steep_grid(make: Make) -> Game:
    """25 Gaussians, a tanh generator with a gain of 4 in each layer, and the R1 penalty."""
    centers = torch.cartesian_prod(*[torch.linspace(-4, 4, 5)] * 2)
    generator = nn.Sequential(
        mlp(2, 64, 64, 2, activation=lambda: nn.Sequential(_Gain(), nn.Tanh())), _Gain()
    )
    critic = mlp(2, 64, 64, 64, 1)
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def sample(count: int) -> Tensor:
        return draw(centers, count) + 0.05 * torch.randn(count, 2)

    def turn() -> None:
        real, fake = sample(128).requires_grad_(), generator(torch.randn(128, 2))
        on_real = critic(real)
        loss = softplus(-on_real) + softplus(critic(fake.detach()))
        descend(d_opt, loss.mean() + 0.025 * squared_slope(on_real, real).mean())
        descend(g_opt, softplus(-critic(fake)).mean())

    def score() -> float:
        return histogram_distance(generator(torch.randn(100_000, 2)), sample(100_000), extent=5)

    return Game(generator, turn, score)


def table(make: Make) -> Game:
    """WGAN-GP with five critic steps and He's initialization, on 12 skewed, clustered columns."""
    centers, mixing = constants(1, 4, 4), constants(2, 4, 12) / 2
    generator, critic = mlp(8, 64, 64, 12, activation=nn.ReLU), mlp(12, 64, 64, 1)
    for layer in (*generator[::2], *critic[::2]):
        nn.init.kaiming_normal_(layer.weight)
        nn.init.zeros_(layer.bias)
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def sample(count: int) -> Tensor:
        rows = (draw(centers, count) + 0.5 * torch.randn(count, 4)) @ mixing
        return torch.cat([rows[:, :4], softplus(2 * rows[:, 4:8]) / 2, rows[:, 8:].tanh()], 1)

    def turn() -> None:
        for _ in range(5):
            with torch.no_grad():
                real, fake = sample(64), generator(torch.randn(64, 8))
            between = real.lerp(fake, torch.rand(64, 1)).requires_grad_()
            slope = (squared_slope(critic(between), between) + 1e-12).sqrt()
            on_real, on_fake = critic(torch.cat([real, fake])).chunk(2)
            descend(d_opt, (on_fake - on_real).mean() + (slope - 1).square().mean())
        descend(g_opt, -critic(generator(torch.randn(64, 8))).mean())

    def score() -> float:
        return sliced_wasserstein(generator(torch.randn(30_000, 8)), sample(30_000))

    return Game(generator, turn, score)


def waves(make: Make) -> Game:
    """Transformers with a relativistic loss, on damped waves of eight steps in two channels."""
    generator = nn.Sequential(
        nn.Linear(8, 8 * 8), nn.Unflatten(1, (8, 8)), _Transformer(8), nn.Linear(32, 2)
    )
    critic = nn.Sequential(_Transformer(2), nn.Flatten(), nn.Linear(8 * 32, 1))
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def sample(count: int) -> Tensor:
        phase, speed, damping = torch.rand(3, count, 1)
        time = torch.arange(8)
        angle = 2 * math.pi * phase + (0.3 + 0.6 * speed) * time
        wave = torch.stack([angle.sin(), angle.cos()], 2) * (-0.2 * damping * time).exp()[..., None]
        return wave + 0.05 * torch.randn(count, 8, 2)

    def turn() -> None:
        real, fake = sample(32), generator(torch.randn(32, 8))
        on_real, on_fake = critic(torch.cat([real, fake.detach()])).chunk(2)
        descend(d_opt, softplus(on_fake - on_real).mean())
        on_real, on_fake = critic(torch.cat([real, fake])).chunk(2)
        descend(g_opt, softplus(on_real - on_fake).mean())

    def score() -> float:
        fake = generator(torch.randn(20_000, 8))
        return sliced_wasserstein(fake.flatten(1), sample(20_000).flatten(1))

    return Game(generator, turn, score)


class _Gain(nn.Module):
    def forward(self, batch: Tensor) -> Tensor:
        return 4 * batch


class _Transformer(nn.Module):
    """One block of width 32 with two heads, over eight learned positions."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.embed = nn.Linear(channels, 32)
        self.positions = nn.Parameter(0.02 * torch.randn(8, 32))
        self.project = nn.Sequential(nn.LayerNorm(32), nn.Linear(32, 3 * 32))
        self.merge = nn.Linear(32, 32)
        self.feed = nn.Sequential(nn.LayerNorm(32), mlp(32, 64, 32, activation=nn.GELU))

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = self.embed(tokens) + self.positions
        heads = self.project(tokens).unflatten(2, (3, 2, 16)).permute(2, 0, 3, 1, 4)
        attended = scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2)
        tokens = tokens + self.merge(attended)
        return tokens + self.feed(tokens)
