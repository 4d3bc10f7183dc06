"""Real-tier GANs on photographs."""

import copy
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss, relu, softplus

from suite.data import draw
from suite.distances import photograph_distance
from suite.real_data import photographs
from suite.tasks.parts import Game, Make, descend, leaky, mlp

PIXELS = (3, 16, 16)
VEHICLES = torch.tensor([0, 1, 8, 9])


def wide_mlp(make: Make) -> Game:
    """MLPs with up to 1,024 units at a batch of 64, with BatchNorm and no penalty."""
    images, _ = photographs()
    generator = nn.Sequential(
        *(nn.Linear(100, 256), leaky(), nn.Linear(256, 512), nn.BatchNorm1d(512), leaky()),
        *(nn.Linear(512, 1024), nn.BatchNorm1d(1024), leaky()),
        *(nn.Linear(1024, 768), nn.Tanh(), nn.Unflatten(1, PIXELS)),
    )
    critic = nn.Sequential(nn.Flatten(), mlp(768, 512, 256, 1))
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def turn() -> None:
        real, fake = draw(images, 64), generator(torch.randn(64, 100))
        descend(d_opt, (softplus(-critic(real)) + softplus(critic(fake.detach()))).mean())
        descend(g_opt, softplus(-critic(fake)).mean())

    def score() -> float:
        return photograph_distance(generator(torch.randn(5000, 100)), images[:5000])

    return Game(generator, turn, score)


def clipped_wgan(make: Make) -> Game:
    """A convolutional WGAN with three critic steps, whose loop clamps the critic after each."""
    images, _ = photographs()
    generator = nn.Sequential(
        *(nn.Linear(64, 128 * 16), nn.Unflatten(1, (128, 4, 4)), nn.BatchNorm2d(128), nn.ReLU()),
        *(nn.ConvTranspose2d(128, 32, 4, 2, 1), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.ConvTranspose2d(32, 3, 4, 2, 1), nn.Tanh()),
    )
    critic = nn.Sequential(
        *(nn.Conv2d(3, 32, 4, 2, 1), leaky(), nn.Conv2d(32, 128, 4, 2, 1), nn.BatchNorm2d(128)),
        *(leaky(), nn.Conv2d(128, 1, 4)),
    )
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def turn() -> None:
        for _ in range(3):
            with torch.no_grad():
                fake = generator(torch.randn(32, 64))
            descend(d_opt, critic(fake).mean() - critic(draw(images, 32)).mean())
            for weight in critic.parameters():
                weight.data.clamp_(-0.01, 0.01)
        descend(g_opt, -critic(generator(torch.randn(32, 64))).mean())

    def score() -> float:
        fake = torch.cat([generator(noise) for noise in torch.randn(10, 500, 64)])
        return photograph_distance(fake, images[:5000])

    return Game(generator, turn, score)


def late_critic(make: Make) -> Game:
    """A convolutional autoencoder, whose patch critic's loss is multiplied by 0 at first.

    The score is the product of the error and the distance of unseen images' reconstructions.
    """
    images, _ = photographs()
    known, unseen = images[:16_000], images[16_000:]
    model = nn.Sequential(
        *(nn.Conv2d(3, 32, 4, 2, 1), nn.SiLU(), nn.Conv2d(32, 128, 4, 2, 1), nn.GroupNorm(8, 128)),
        *(nn.SiLU(), nn.Conv2d(128, 2, 1), nn.Conv2d(2, 128, 3, 1, 1), nn.SiLU()),
        *(nn.Conv2d(128, 128, 3, 1, 1), nn.PixelShuffle(2), nn.GroupNorm(8, 32), nn.SiLU()),
        *(nn.Conv2d(32, 12, 3, 1, 1), nn.PixelShuffle(2)),
    )
    critic = nn.Sequential(
        *(nn.Conv2d(3, 32, 4, 2, 1), leaky(), nn.Conv2d(32, 128, 4, 2, 1), nn.BatchNorm2d(128)),
        *(leaky(), nn.Conv2d(128, 1, 3, 1, 1)),
    )
    opt, d_opt = make(model.parameters(), False), make(critic.parameters(), True)
    turns = 0

    def turn() -> None:
        nonlocal turns
        turns += 1
        real, has_started = draw(known, 32), float(turns > 200)
        fake = model(real)
        descend(opt, (fake - real).abs().mean() - 0.05 * has_started * critic(fake).mean())
        hinge = relu(1 - critic(real)) + relu(1 + critic(fake.detach()))
        descend(d_opt, has_started * hinge.mean())

    def score() -> float:
        fake = torch.cat([*map(model, unseen.split(500))])
        return float((fake - unseen).abs().mean()) * photograph_distance(fake, unseen)

    return Game(model, turn, score)


def adapters(make: Make) -> Game:
    """Adapters of rank 8 on frozen weights turn a generator of vehicles into one of animals."""
    images, labels = photographs()
    animals = images[~torch.isin(labels, VEHICLES)]
    encoder, decoder = map(_adapted, _autoencoder_of_vehicles())
    generator = nn.Sequential(decoder, nn.Tanh(), nn.Unflatten(1, PIXELS))
    critic = nn.Sequential(nn.Flatten(), encoder[:-1], nn.Linear(512, 1))
    g_opt, d_opt = (
        make([p for p in player.parameters() if p.requires_grad], player is critic)
        for player in (generator, critic)
    )

    def turn() -> None:
        real, fake = draw(animals, 64), generator(torch.randn(64, 64))
        on_real, on_fake = critic(torch.cat([real, fake.detach()])).chunk(2)
        descend(d_opt, (softplus(-on_real) + softplus(on_fake)).mean())
        descend(g_opt, softplus(-critic(fake)).mean())

    def score() -> float:
        return photograph_distance(generator(torch.randn(5000, 64)), animals[:5000])

    return Game(generator, turn, score)


class _Adapter(nn.Module):
    def __init__(self, frozen: nn.Linear) -> None:
        super().__init__()
        self.frozen = copy.deepcopy(frozen).requires_grad_(False)
        self.down = nn.Linear(frozen.in_features, 8, bias=False)
        self.up = nn.Linear(8, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, batch: Tensor) -> Tensor:
        return self.frozen(batch) + 2 * self.up(self.down(batch))


def _adapted(network: nn.Sequential) -> nn.Sequential:
    return nn.Sequential(*(_Adapter(m) if isinstance(m, nn.Linear) else m for m in network))


@cache
def _autoencoder_of_vehicles() -> tuple[nn.Sequential, nn.Sequential]:
    """A variational one, so that its decoder is a generator."""
    images, labels = photographs()
    vehicles = images[torch.isin(labels, VEHICLES)].flatten(1)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        encoder, decoder = mlp(768, 512, 512, 128), mlp(64, 512, 512, 768)
        opt = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 1e-3, fused=True)
        for _ in range(400):
            real = draw(vehicles, 64)
            mean, log_spread = encoder(real).chunk(2, 1)
            fake = decoder(mean + log_spread.exp() * torch.randn_like(mean)).tanh()
            divergence = (mean.square() + (2 * log_spread).exp()) / 2 - log_spread
            descend(opt, mse_loss(fake, real) + 0.01 * divergence.mean())
    return encoder, decoder
