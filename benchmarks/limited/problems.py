"""Problems with limits. Each is built anew for a seed, on data that do not depend on the seed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from suite.data import constants, digits
from suite.real_data import census, photographs
from suite.tasks.parts import mlp
from torch import Tensor, nn
from torch.nn.functional import (
    binary_cross_entropy_with_logits,
    cross_entropy,
    one_hot,
    softplus,
)

from torch_vi.limits import Limit, at_least, at_most, equal_to

Evaluation = tuple[Tensor, dict[str, Limit]]


class Problem(NamedTuple):
    """`evaluate` takes numbers of rows. The first `train` rows train, and the next ones test."""

    weights: list[Tensor]
    evaluate: Callable[[Tensor], Evaluation]
    train: int = 1
    test: int = 0
    batch: int = 1
    steps: int = 2000


def norm() -> Problem:
    """A linear classifier of digits, with a limit on the squared norm of its weights."""
    images, labels = digits()
    model = nn.Linear(64, 10)

    def evaluate(rows: Tensor) -> Evaluation:
        loss = cross_entropy(model(images[rows]), labels[rows])
        return loss, {"norm": at_most(model.weight.square().sum(), 10.0)}

    return Problem([*model.parameters()], evaluate, 1200, 597, 64)


def gates() -> Problem:
    """L0 gates (Louizos et al., 2018) on an MLP's inputs and units, each layer with a density."""
    images, labels = digits()
    first, second = nn.Linear(64, 64), nn.Linear(64, 10)
    layers = [(0.01 * torch.randn(64)).requires_grad_() for _ in range(2)]

    def evaluate(rows: Tensor) -> Evaluation:
        logits, noise = torch.stack(layers), torch.rand(len(rows), 2, 64).logit(1e-6)
        masks = (1.2 * (1.5 * (logits + noise)).sigmoid() - 0.1).clamp(0, 1)
        scores = second(first(images[rows] * masks[:, 0]).relu() * masks[:, 1])
        density = (logits + math.log(11) / 1.5).sigmoid().mean(1)
        return cross_entropy(scores, labels[rows]), {"density": at_most(density, 0.15)}

    weights = [*first.parameters(), *second.parameters(), *layers]
    return Problem(weights, evaluate, 1200, 597, 128, 3000)


def each_example() -> Problem:
    """The smallest weights with which every single digit has a loss of at most 0.5."""
    images, labels = digits()
    model = mlp(64, 32, 10, activation=nn.Tanh)

    def evaluate(rows: Tensor) -> Evaluation:
        losses = cross_entropy(model(images[rows]), labels[rows], reduction="none")
        size = sum(weight.square().sum() for weight in model.parameters())
        return size, {"each": at_most(losses, 0.5, index=rows % 1200, size=1200)}

    return Problem([*model.parameters()], evaluate, 1200, 597, 100, 4000)


def fairness() -> Problem:
    """Income in the census. The sexes' rates of a positive decision differ by at most 0.05."""
    features, rich, women = _census()
    contrast = women / women.mean() - (1 - women) / (1 - women.mean())
    model = mlp(features.shape[1], 32, 1)

    def evaluate(rows: Tensor) -> Evaluation:
        scores = model(features[rows]).squeeze(1)
        smooth, counted = ((v * contrast[rows]).mean() for v in (scores.sigmoid(), scores > 0))
        return binary_cross_entropy_with_logits(scores, rich[rows]), {
            "women": at_most(smooth, 0.05, measured=counted),
            "men": at_least(smooth, -0.05, measured=counted),
        }

    return Problem([*model.parameters()], evaluate, 24_000, 8561, 256)


def rare_class() -> Problem:
    """A class of 0.1% has a loss of at most 0.2. Most batches hold no example of it."""
    is_rare = (torch.arange(200_000) % 1000 == 0).float()
    points = constants(0, 200_000, 6) + 0.8 * is_rare[:, None]
    model = nn.Linear(6, 1)

    def evaluate(rows: Tensor) -> Evaluation:
        scores, rare = model(points[rows]).squeeze(1), is_rare[rows]
        on_rare = (softplus(-scores) * rare).mean() / 0.001
        return (softplus(scores) * (1 - rare)).mean(), {"rare": at_most(on_rare, 0.2)}

    return Problem([*model.parameters()], evaluate, 100_000, 100_000, 256, 8000)


def policy() -> Problem:
    """The regret of a policy in a Markov decision process, with a limit on its cost."""
    moves = (3 * constants(1, 30, 4, 30)).softmax(2)
    reward = constants(2, 30, 4).sigmoid()
    cost = (reward + 0.2 * constants(3, 30, 4)).clamp(0, 1)
    logits = (0.01 * torch.randn(30, 4)).requires_grad_()

    def evaluate(_: Tensor) -> Evaluation:
        choices = logits.softmax(1)
        flow = torch.eye(30) - 0.95 * (choices[..., None] * moves).sum(1).T
        visits = torch.linalg.solve(flow, torch.full((30,), 1 / 30))[:, None] * choices
        return (visits * (1 - reward)).sum(), {"cost": at_most((visits * cost).sum(), 8.0)}

    return Problem([logits], evaluate)


def boundary() -> Problem:
    """The residual of u'' = −4π²·sin(2πx) on a grid, with u(0) = 1 and u(1) = 3."""
    model = mlp(1, 24, 24, 1, activation=nn.Tanh)
    grid, ends = torch.linspace(0, 1, 4099)[:, None], torch.tensor([[-1.0], [1.0]])
    grid = grid[constants(4, len(grid)).argsort()]

    @torch.enable_grad()
    def evaluate(rows: Tensor) -> Evaluation:
        x = grid[rows].requires_grad_()
        (slope,) = torch.autograd.grad(model(2 * x - 1).sum(), x, create_graph=True)
        (curvature,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        loss = (curvature + 4 * math.pi**2 * (2 * math.pi * x.detach()).sin()).square().mean()
        return loss, {"ends": equal_to(model(ends), ends + 2)}

    return Problem([*model.parameters()], evaluate, len(grid), 0, 64)


def each_class() -> Problem:
    """A linear classifier of photographs, in which no class has a loss above 1.9."""
    images, labels = photographs()
    features = nn.functional.avg_pool2d(images, 2).flatten(1)
    model = nn.Linear(192, 10)

    def evaluate(rows: Tensor) -> Evaluation:
        losses = cross_entropy(model(features[rows]), labels[rows], reduction="none")
        by_class = losses @ one_hot(labels[rows], 10).float() / (0.1 * len(rows))
        return losses.mean(), {"classes": at_most(by_class, 1.9)}

    return Problem([*model.parameters()], evaluate, 15_000, 5000, 256, 3000)


def moments() -> Problem:
    """The distribution on 100 points that is nearest to uniform, with three given moments."""
    points = torch.linspace(0, 10, 100)
    powers = torch.stack([points, points**2, points**3])
    targets = powers @ (-(points - 3).square() / 4).softmax(0)
    logits = (0.01 * torch.randn(100)).requires_grad_()

    def evaluate(_: Tensor) -> Evaluation:
        shares = logits.softmax(0)
        divergence = shares @ logits.log_softmax(0) + math.log(100)
        return divergence, {"moments": equal_to(powers @ shares, targets)}

    return Problem([logits], evaluate)


def distortion() -> Problem:
    """A variational autoencoder's rate, with a limit on its error (Rezende and Viola, 2018)."""
    images, _ = digits()
    encoder, decoder = mlp(64, 64, 32), mlp(16, 64, 64)

    def evaluate(rows: Tensor) -> Evaluation:
        mean, log_spread = encoder(images[rows]).chunk(2, 1)
        error = decoder(mean + log_spread.exp() * torch.randn_like(mean)) - images[rows]
        rate = ((mean.square() + (2 * log_spread).exp() - 1) / 2 - log_spread).sum(1).mean()
        return rate, {"error": at_most(error.square().mean(), 0.08)}

    return Problem([*encoder.parameters(), *decoder.parameters()], evaluate, 1200, 597, 64, 3000)


def coverage() -> Problem:
    """The narrowest intervals that hold 90% of noisy measurements."""
    inputs = constants(5, 12_000, 4)
    targets = inputs[:, 0].sin() + (0.1 + 0.3 * inputs[:, 1].abs()) * constants(6, 12_000)
    model = mlp(4, 32, 2)

    def evaluate(rows: Tensor) -> Evaluation:
        centre, raw = model(inputs[rows]).unbind(1)
        room = softplus(raw) - (targets[rows] - centre).abs()
        smooth, counted = (10 * room).sigmoid().mean(), (room < 0).float().mean()
        return softplus(raw).mean(), {"missed": at_most(1 - smooth, 0.1, measured=counted)}

    return Problem([*model.parameters()], evaluate, 8000, 4000, 128, 3000)


def recall() -> Problem:
    """Income in the census, with a recall of 85% among women and among men."""
    features, rich, women = _census()
    groups = torch.stack([rich * women, rich * (1 - women)], 1)
    groups /= groups[:24_000].mean(0)
    model = mlp(features.shape[1], 32, 1)

    def evaluate(rows: Tensor) -> Evaluation:
        scores = model(features[rows]).squeeze(1)
        smooth, counted = (
            missed @ groups[rows] / len(rows)
            for missed in (softplus(-scores), (scores < 0).float())
        )
        loss = binary_cross_entropy_with_logits(scores, rich[rows])
        return loss, {"missed": at_most(smooth, 0.15, measured=counted)}

    return Problem([*model.parameters()], evaluate, 24_000, 8561, 256)


def _census() -> tuple[Tensor, Tensor, Tensor]:
    """All columns but the income, whether that is high, and whether the person is a woman."""
    rows, widths = census()
    return rows[:, :-2], rows[:, -1], rows.split(widths, 1)[-3][:, 0]


DESIGN = (norm, gates, each_example, fairness, rare_class, policy, boundary, moments)
HELD_OUT = (each_class, distortion, coverage, recall)
PROBLEMS = {build.__name__.replace("_", "-"): build for build in (*DESIGN, *HELD_OUT)}
