"""How near generated images are to the data."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi import _checks
from torch_vi.gan.data import DataSet


class Quality(NamedTuple):
    frechet_distance: float
    """On pixels in [-1, 1]. It is not FID, which uses Inception's features."""
    rarest_class: float
    """The share of the samples in the class that a classifier finds least often."""


class Judge:
    """Measures samples against one data set."""

    def __init__(self, data: DataSet) -> None:
        self._pixels = data.images.flatten(1)
        self._classes = int(data.labels.max()) + 1
        svm = _checks.optional_module("sklearn.svm", extra="gan")
        self._classifier = svm.SVC().fit(self._pixels.numpy(), data.labels.numpy())

    def __call__(self, samples: Tensor) -> Quality:
        pixels = samples.flatten(1)
        found = torch.as_tensor(self._classifier.predict(pixels.numpy()))
        rarest = int(found.bincount(minlength=self._classes).min())
        return Quality(frechet_distance(pixels, self._pixels), rarest / len(samples))


def frechet_distance(first: Tensor, second: Tensor) -> float:
    """‖m₁ − m₂‖² + tr(C₁ + C₂ − 2(C₁C₂)^½), for the means and covariances of two sets of rows."""
    first, second = first.double(), second.double()
    covariance, other = first.T.cov(), second.T.cov()
    # C₁C₂ has the eigenvalues of C₁^½ C₂ C₁^½, which is symmetric even where C₁ is singular.
    values, vectors = torch.linalg.eigh(covariance)
    root = vectors * values.clamp_min(0).sqrt() @ vectors.T
    cross = torch.linalg.eigvalsh(root @ other @ root).clamp_min(0).sqrt().sum()
    shift = (first.mean(0) - second.mean(0)).square().sum()
    return float(shift + covariance.trace() + other.trace() - 2 * cross)
