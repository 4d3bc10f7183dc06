"""The judge for people's own loops."""

from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_vi._utils.sampling import seeded_aside
from torch_vi.quality import reading
from torch_vi.quality.distances import Originals, Reference
from torch_vi.quality.features import KINDS, Features, RandomNetwork, Standardized, kind_of
from torch_vi.quality.pretrained import Pretrained

_MOST_REAL, _MOST_SAMPLES, _LEAST = 10_000, 1000, 10


class Scores(NamedTuple):
    """What `Quality` says of samples. If any is not finite, all of these are NaN but the last.

    Attributes:
        distance: the Fréchet distance between their features and the real data's. Lower is better.
        precision: the share of the samples that lie among the real data.
        recall: the share of the real data that lie among the samples.
        novelty: a sample's usual distance to the nearest real one, over that of real ones from each
            other. It is about 1 for new data, and 0 for copies.
        baseline: the distance that as many new real samples would have, estimated from two parts of
            the real data. It is about the best that a generator can reach without copying.
    """

    distance: float
    precision: float
    recall: float
    novelty: float
    baseline: float


class Quality:
    """Measures generated samples against real data: images, rows of a table, or sequences.

    Args:
        real: a tensor, a data set or a loader. Labels are ignored. At most 10,000 samples are used.
        features: what the samples are compared on. The default needs no download, and goes by the
            shape of one sample: three axes are an image, one of up to 1,024 numbers is a row, and
            the rest are sequences. "images", "rows" or "sequences" says which. Any other text names
            a pretrained image network, such as "microsoft/resnet-50". A function takes a batch, and
            returns a row of features for each sample.

    Attributes:
        count: how many samples to give it. The distance depends on their number.

    >>> random = torch.Generator().manual_seed(0)
    >>> real, good = torch.randn(2, 1000, 4, generator=random)
    >>> quality = Quality(real)
    >>> quality(good).distance < quality(good.abs()).distance
    True
    """

    def __init__(self, real: Any, *, features: str | Features | None = None) -> None:
        with seeded_aside(), torch.no_grad():
            batches = reading.batches(real, _MOST_REAL)
            first = next(batches, torch.empty(0))
            if not len(first):
                raise ValueError(f"Quality needs at least {2 * _LEAST} real samples, but got none")
            self._shape, self._device = first.shape[1:], first.device
            self._range = float(first.min()), float(first.max())
            features = kind_of(self._shape) if features is None else features
            self._shows_images = features == "images" or (
                len(self._shape) == 3 and self._shape[0] <= 4 and features not in KINDS
            )
            self._extract = self._extractor(features, first)
            rows = torch.cat([*map(self._rows, chain([first], batches))])
            rows = rows[torch.randperm(len(rows), device="cpu")[:_MOST_REAL]]
        if len(rows) < 2 * _LEAST:
            raise ValueError(f"Quality needs at least {2 * _LEAST} real samples, not {len(rows)}")
        if not rows.isfinite().all():
            raise ValueError("the real data, or their features, hold values that are not finite")
        self._scaled: Features = torch.nn.Identity()
        if features in KINDS:
            self._scaled = Standardized(rows, adds_waves=features == "rows")
        self._real = Reference(self._scaled(rows))
        self._originals = Originals(self._real.rows, None)
        self.count = min(_MOST_SAMPLES, len(rows) // 2)

    def __call__(self, samples: Any) -> Scores:
        """`samples` are a tensor in the form and the range that the real data have."""
        rows = self._features(samples)
        if len(rows) < _LEAST:
            raise ValueError(f"Quality needs at least {_LEAST} samples, but got {len(rows)}")
        baseline = self._real.baseline(len(rows))
        if not rows.isfinite().all():
            return Scores(torch.nan, torch.nan, torch.nan, torch.nan, baseline)
        precision, recall = self._real.precision_and_recall(rows, min(len(rows), _MOST_SAMPLES))
        novelty = self._originals(rows)["novelty"]
        return Scores(self._real.distance(rows), precision, recall, novelty, baseline)

    @torch.no_grad()
    def _features(self, samples: Any) -> Tensor:
        parts = reading.data_of(samples).split(reading.BATCH)
        return self._scaled(torch.cat([*map(self._rows, parts)]))

    def _rows(self, batch: Tensor) -> Tensor:
        if batch.shape[1:] != self._shape:
            raise ValueError(
                f"these samples have the shape {tuple(batch.shape[1:])}, but the real ones have "
                f"{tuple(self._shape)}"
            )
        with torch.autocast(batch.device.type, enabled=False):
            rows = self._extract(batch)
        if not (isinstance(rows, Tensor) and rows.shape[:1] == batch.shape[:1]):
            raise TypeError("features must return a tensor with one row for each sample")
        return rows.reshape(len(rows), -1).cpu().double()

    def _extractor(self, features: str | Features, first: Tensor) -> Features:
        if callable(features):
            return features
        if not isinstance(features, str):
            raise TypeError(f"features must be a function or a text, not {features!r}")
        if features == "rows":
            return torch.nn.Identity()
        if features in KINDS:
            return RandomNetwork(first, features)
        if not self._shows_images:
            raise ValueError(
                f"features={features!r} is none of {', '.join(KINDS)}, so it has to name an image "
                f"network. But the samples have the shape {tuple(self._shape)}"
            )
        network = Pretrained(features, None, self._device)
        return lambda batch: network(2 * self._in_unit_range(batch) - 1)

    def _in_unit_range(self, images: Tensor) -> Tensor:
        low, high = self._range
        return ((images.float() - low) / ((high - low) or 1.0)).clamp(0, 1)
