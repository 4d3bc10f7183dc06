"""Distances between generated samples and real ones."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional

from suite.data import constants
from suite.real_data import photographs
from torch_vi.quality.distances import frechet_distance

Dataset = Callable[[], tuple[Tensor, Tensor]]


def frechet(fake: Tensor, real: Tensor) -> float:
    """A run that has diverged is infinitely far away."""
    return frechet_distance(real, fake) if fake.isfinite().all() else float("inf")


def image_distance(fake: Tensor, dataset: Dataset) -> float:
    """The Fréchet distance to a data set, in the features of a classifier trained on it."""
    features = classifier_features(dataset)
    return frechet(features(fake), features(dataset()[0]))


def sliced_wasserstein(fake: Tensor, real: Tensor) -> float:
    """The mean Wasserstein distance along 64 fixed directions, for samples of equal size."""
    directions = functional.normalize(constants(0, 64, real.shape[1]))
    ours, theirs = ((directions @ rows.T).sort().values for rows in (fake, real))
    return float((ours - theirs).abs().mean())


def histogram_distance(fake: Tensor, real: Tensor, extent: float) -> float:
    """The total variation between points of the plane, averaged over three sizes of cell.

    The coarse cells see missing modes, and the fine ones see blurred modes.
    """
    if not fake.isfinite().all():
        return float("inf")

    def shares(points: Tensor, cells: int) -> Tensor:
        # One more ring of cells collects whatever falls outside the square.
        index = ((points / extent + 1) * cells / 2).floor().clamp(-1, cells).long() + 1
        flat = index[:, 0] * (cells + 2) + index[:, 1]
        return flat.bincount(minlength=(cells + 2) ** 2) / len(points)

    gaps = [(shares(fake, cells) - shares(real, cells)).abs().sum() / 2 for cells in (5, 15, 45)]
    return float(torch.stack(gaps).mean())


@cache
def classifier_features(dataset: Dataset) -> nn.Module:
    images, labels = dataset()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        features = nn.Sequential(
            nn.Flatten(),
            nn.Linear(images[0].numel(), 128),
            nn.ReLU(),
            nn.Linear(128, 64),
            nn.ReLU(),
        )
        return _fit(features, 64, images, labels)


def photograph_distance(fake: Tensor, real: Tensor) -> float:
    """The Fréchet distance in the features of a convolutional classifier of the photographs."""
    features = _convolutional_features()
    return frechet(*(torch.cat([*map(features, images.split(500))]) for images in (fake, real)))


@cache
def _convolutional_features() -> nn.Module:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        features = nn.Sequential(
            *(nn.Conv2d(3, 16, 3, 1, 1), nn.ReLU(), nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU()),
            *(nn.Conv2d(32, 96, 4, 2, 1), nn.BatchNorm2d(96), nn.ReLU()),
            *(nn.AdaptiveAvgPool2d(1), nn.Flatten()),
        )
        return _fit(features, 96, *photographs()).eval()


@torch.enable_grad()
def _fit(features: nn.Module, width: int, images: Tensor, labels: Tensor) -> nn.Module:
    classifier = nn.Sequential(features, nn.Linear(width, 10))
    optimizer = torch.optim.Adam(classifier.parameters(), lr=1e-3)
    for rows in torch.randint(len(images), (500, 128)):
        optimizer.zero_grad()
        functional.cross_entropy(classifier(images[rows]), labels[rows]).backward()
        optimizer.step()
    return features.requires_grad_(False)
