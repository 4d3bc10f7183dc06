"""A real-tier GAN on a table, after CTGAN (Xu et al., 2019)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import gumbel_softmax, one_hot

from suite.data import draw
from suite.distances import sliced_wasserstein
from suite.real_data import census
from suite.tasks.parts import Game, Make, descend, leaky, squared_slope

PACK = 10


def packed_table(make: Make) -> Game:
    """Gumbel outputs, and a critic with dropout and a gradient penalty that scores packs of rows.

    The score adds the sliced distance of whole rows to the mean error of the categories' shares.
    """
    rows, widths = census()
    generator = nn.Sequential(_Widening(128), _Widening(384), nn.Linear(640, sum(widths)))
    critic = nn.Sequential(
        *(nn.Linear(PACK * sum(widths), 256), leaky(), nn.Dropout(0.5)),
        *(nn.Linear(256, 256), leaky(), nn.Dropout(0.5), nn.Linear(256, 1)),
    )
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def sample(count: int) -> list[Tensor]:
        numbers, *logits = generator(torch.randn(count, 128)).split(widths, 1)
        return [numbers.tanh(), *(gumbel_softmax(column, tau=0.2) for column in logits)]

    def turn() -> None:
        real, fake = (
            draw(rows, 30 * PACK).view(30, -1),
            torch.cat(sample(30 * PACK), 1).view(30, -1),
        )
        between = real.lerp(fake.detach(), torch.rand(30, 1)).requires_grad_()
        slope = (squared_slope(critic(between), between) + 1e-12).sqrt()
        on_real, on_fake = critic(torch.cat([real, fake.detach()])).chunk(2)
        descend(d_opt, (on_fake - on_real).mean() + 10 * (slope - 1).square().mean())
        descend(g_opt, -critic(fake).mean())

    def score() -> float:
        numbers, *soft = sample(len(rows))
        fake = torch.cat([numbers, *(one_hot(c.argmax(1), c.shape[1]) for c in soft)], 1)
        shares = (fake - rows).mean(0)[widths[0] :].abs().sum() / (2 * len(soft))
        return sliced_wasserstein(fake, rows) + float(shares)

    return Game(generator, turn, score)


class _Widening(nn.Module):
    """Puts 256 new features beside its inputs."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.layer = nn.Sequential(nn.Linear(inputs, 256), nn.BatchNorm1d(256), nn.ReLU())

    def forward(self, batch: Tensor) -> Tensor:
        return torch.cat([self.layer(batch), batch], 1)
