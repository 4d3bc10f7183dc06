"""Measures of how near two sets of feature vectors are."""

import math

import torch
from torch import Tensor

_ROWS = 1_000  # of a matrix of distances, at a time
_COPY = 0.5  # of the distance at which unseen data lies
_ROUNDING = 1e-5


def frechet_distance(first: Tensor, second: Tensor) -> float:
    """‖m₁ − m₂‖² + tr(C₁ + C₂ − 2(C₁C₂)^½), for the means and covariances of two sets of rows."""
    first, second = first.double(), second.double()
    covariance, other = (torch.atleast_2d(rows.T.cov()) for rows in (first, second))
    # C₁C₂ has the eigenvalues of C₁^½ C₂ C₁^½, which is symmetric even where C₁ is singular.
    values, vectors = torch.linalg.eigh(covariance)
    root = vectors * values.clamp_min(0).sqrt() @ vectors.T
    cross = torch.linalg.eigvalsh(root @ other @ root).clamp_min(0).sqrt().sum()
    shift = (first.mean(0) - second.mean(0)).square().sum()
    return float(shift + covariance.trace() + other.trace() - 2 * cross)


class Support:
    """The union of the balls around some rows, each of which reaches its row's third neighbour.

    Precision is the share of generated rows in the real ones' support, and recall the reverse:
    Kynkäänniemi et al. (2019), *Improved precision and recall metric for assessing generative
    models*.
    """

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows.double()
        nearest = min(4, len(rows))  # the first is the row itself
        self._radii = torch.cat(
            [
                torch.cdist(part, self.rows).topk(nearest, largest=False).values[:, -1]
                for part in self.rows.split(_ROWS)
            ]
        )

    def share_of(self, rows: Tensor) -> float:
        parts = rows.double().split(_ROWS)
        inside = torch.cat([(torch.cdist(p, self.rows) <= self._radii).any(1) for p in parts])
        return float(inside.double().mean())


class Reference:
    """The features of real data, in a random order, and the measures of other rows against them."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows
        self._supports: dict[int, Support] = {}
        self._baselines: dict[int, float] = {}

    def distance(self, rows: Tensor) -> float:
        return frechet_distance(rows, self.rows)

    def baseline(self, count: int) -> float:
        """The distance that `count` new real rows would have.

        It is measured between two parts of the rows. Between m and n rows of one distribution, it
        is about proportional to 1/m + 1/n (Chong and Forsyth, 2020), which gives it for all.
        """
        total = len(self.rows)
        part = min(count, total // 2)
        if part not in self._baselines:
            self._baselines[part] = frechet_distance(self.rows[:part], self.rows[part:])
        return self._baselines[part] * (1 / count + 1 / total) / (1 / part + 1 / (total - part))

    def precision_and_recall(self, rows: Tensor, count: int) -> tuple[float, float]:
        """Between the first `count` rows of each set."""
        count = min(count, len(self.rows))
        if count not in self._supports:
            self._supports = {count: Support(self.rows[:count])}  # each may hold a copy of the rows
        real, generated = self._supports[count], Support(rows[:count])
        return real.share_of(generated.rows), generated.share_of(real.rows)


class Originals:
    """Tells whether rows are copies of the training rows, from the distance to the nearest one.

    The yardstick is the median of that distance for held-out rows. Without any, each training row
    is held out from the others in turn.
    """

    def __init__(self, rows: Tensor, held_out: Tensor | None) -> None:
        self._rows = rows.unique(dim=0).double()  # a duplicate is not an unseen neighbour
        if held_out is None:
            spread = self._rows[:: math.ceil(len(self._rows) / _ROWS)]
            distances = self._nearest(spread, rank=min(2, len(self._rows)))
        else:
            distances = self._nearest(held_out)
        self.yardstick = max(float(distances.median()), _ROUNDING)

    def __call__(self, rows: Tensor) -> dict[str, float]:
        ratios = self._nearest(rows) / self.yardstick
        return {
            "novelty": float(ratios.median()),
            "copies": float((ratios < _COPY).double().mean()),
        }

    def _nearest(self, rows: Tensor, rank: int = 1) -> Tensor:
        return (
            torch.cdist(rows[:_ROWS].double(), self._rows).topk(rank, largest=False).values[:, -1]
        )
