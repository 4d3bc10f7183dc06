"""GANs on small images."""

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy, relu, softplus
from torch.nn.utils import spectral_norm

from suite.data import digits, draw, fashion
from suite.distances import classifier_features, frechet, image_distance
from suite.tasks.parts import Game, Make, descend, leaky, mlp, squared_slope


def plain_digits(make: Make) -> Game:
    """Two MLPs with the non-saturating loss, and nothing to keep the critic smooth."""
    images, _ = digits()
    generator, critic = nn.Sequential(mlp(16, 128, 128, 64), nn.Tanh()), mlp(64, 128, 128, 1)
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def turn() -> None:
        real, fake = draw(images, 64), generator(torch.randn(64, 16))
        descend(d_opt, (softplus(-critic(real)) + softplus(critic(fake.detach()))).mean())
        descend(g_opt, softplus(-critic(fake)).mean())

    return Game(generator, turn, lambda: image_distance(generator(torch.randn(20_000, 16)), digits))


def labeled_digits(make: Make) -> Game:
    """Class embeddings, a projection critic with spectral norm, and the hinge loss."""
    images, labels = digits()
    generator, critic = _LabeledGenerator(), _ProjectionCritic()
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def turn() -> None:
        rows = torch.randint(len(images), (64,))
        fake = generator(labels[rows])
        both = torch.cat([images[rows], fake.detach()])
        on_real, on_fake = critic(both, labels[rows].repeat(2)).chunk(2)
        descend(d_opt, (relu(1 - on_real) + relu(1 + on_fake)).mean())
        descend(g_opt, -critic(fake, labels[rows]).mean())

    def score() -> float:
        features, wanted = classifier_features(digits), labels.repeat(10)
        fake, real = features(generator(wanted)), features(images)
        return sum(frechet(fake[wanted == k], real[labels == k]) for k in range(10)) / 10

    return Game(generator, turn, score)


def tutorial_dcgan(make: Make) -> Game:
    """The DCGAN of PyTorch's tutorial, with its loop and initialization, at 16 by 16 pixels."""
    images, _ = fashion()
    generator = nn.Sequential(
        *(nn.ConvTranspose2d(32, 32, 4, 1, 0, bias=False), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.ConvTranspose2d(32, 16, 4, 2, 1, bias=False), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.ConvTranspose2d(16, 1, 4, 2, 1, bias=False), nn.Tanh()),
    )
    critic = nn.Sequential(
        *(nn.Conv2d(1, 16, 4, 2, 1, bias=False), leaky()),
        *(nn.Conv2d(16, 32, 4, 2, 1, bias=False), nn.BatchNorm2d(32), leaky()),
        *(nn.Conv2d(32, 1, 4, 1, 0, bias=False), nn.Sigmoid(), nn.Flatten(0)),
    )
    for layer in (*generator, *critic):
        if hasattr(layer, "weight"):
            nn.init.normal_(layer.weight, float(isinstance(layer, nn.BatchNorm2d)), 0.02)
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)
    ones, zeros = torch.ones(32), torch.zeros(32)

    def turn() -> None:
        real, fake = draw(images, 32), generator(torch.randn(32, 32, 1, 1))
        on_real = binary_cross_entropy(critic(real), ones)
        descend(d_opt, on_real + binary_cross_entropy(critic(fake.detach()), zeros))
        descend(g_opt, binary_cross_entropy(critic(fake), ones))

    def score() -> float:
        fake = torch.cat([generator(noise) for noise in torch.randn(20, 500, 32, 1, 1)])
        return image_distance(fake, fashion)

    return Game(generator, turn, score)


def smooth_convnet(make: Make) -> Game:
    """Convolutions with GroupNorm, orthogonal initialization and the R1 penalty."""
    images, _ = fashion()
    generator = nn.Sequential(
        *(nn.Linear(24, 24 * 16), nn.Unflatten(1, (24, 4, 4)), nn.GroupNorm(4, 24), nn.SiLU()),
        *(nn.Conv2d(24, 48, 3, 1, 1), nn.PixelShuffle(2), nn.GroupNorm(4, 12), nn.SiLU()),
        *(nn.Conv2d(12, 4, 3, 1, 1), nn.PixelShuffle(2), nn.Tanh()),
    )
    critic = nn.Sequential(
        *(nn.Conv2d(1, 12, 4, 2, 1), leaky(), nn.Conv2d(12, 24, 3, 2, 1), leaky()),
        *(nn.Flatten(), mlp(24 * 16, 32, 1)),
    )
    for weight in (*generator.parameters(), *critic.parameters()):
        if weight.ndim > 1:
            nn.init.orthogonal_(weight)
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def turn() -> None:
        real, fake = draw(images, 32).requires_grad_(), generator(torch.randn(32, 24))
        on_real = critic(real)
        loss = softplus(-on_real) + softplus(critic(fake.detach()))
        descend(d_opt, loss.mean() + 0.5 * squared_slope(on_real, real).mean())
        descend(g_opt, softplus(-critic(fake)).mean())

    def score() -> float:
        fake = torch.cat([generator(noise) for noise in torch.randn(20, 500, 24)])
        return image_distance(fake, fashion)

    return Game(generator, turn, score)


def inpainting(make: Make) -> Game:
    """Fills in the lower half of an image, by an L1 loss beside a least-squares critic."""
    images, _ = fashion()
    known, unseen = images[:15_000].flatten(1), images[15_000:].flatten(1)
    generator = nn.Sequential(mlp(128, 96, 32, 96, 128, activation=nn.ReLU), nn.Tanh())
    critic = nn.Sequential(
        *(nn.Linear(256, 64), nn.LayerNorm(64), leaky(), nn.Dropout(0.1)), mlp(64, 64, 1)
    )
    g_opt, d_opt = make(generator.parameters(), False), make(critic.parameters(), True)

    def complete(real: Tensor) -> Tensor:
        return torch.cat([real[:, :128], generator(real[:, :128])], 1)

    def turn() -> None:
        real = draw(known, 64)
        fake = complete(real)
        on_real, on_fake = critic(torch.cat([real, fake.detach()])).chunk(2)
        descend(d_opt, ((on_real - 1).square() + on_fake.square()).mean())
        descend(g_opt, (critic(fake) - 1).square().mean() + 10 * (fake - real).abs().mean())

    def score() -> float:
        # The product rewards a relative gain in faithfulness as much as one in realism.
        features, fake = classifier_features(fashion), complete(unseen)
        error = float((fake - unseen).abs().mean())
        return error * frechet(features(fake), features(unseen))

    return Game(generator, turn, score)


class _LabeledGenerator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(10, 16)
        self.body = nn.Sequential(
            *(nn.Linear(32, 96), nn.BatchNorm1d(96), nn.ReLU()),
            *(mlp(96, 96, 64, activation=nn.ReLU), nn.Tanh()),
        )

    def forward(self, labels: Tensor) -> Tensor:
        return self.body(torch.cat([self.embedding(labels), torch.randn(len(labels), 16)], 1))


class _ProjectionCritic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(
            spectral_norm(nn.Linear(64, 96)), leaky(), spectral_norm(nn.Linear(96, 96)), leaky()
        )
        self.head = spectral_norm(nn.Linear(96, 1))
        self.embedding = spectral_norm(nn.Embedding(10, 96))

    def forward(self, images: Tensor, labels: Tensor) -> Tensor:
        features = self.body(images)
        return self.head(features).squeeze(1) + (features * self.embedding(labels)).sum(1)
