"""How near generated samples are to the data. docs/training.md defines each measure."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi._utils.sampling import seeded_aside
from torch_vi.gan import features
from torch_vi.gan.data import DataSet
from torch_vi.quality.distances import Originals, Reference, frechet_distance
from torch_vi.quality.features import RandomNetwork, Standardized
from torch_vi.quality.pretrained import Pretrained

_MOST_NEIGHBOURS = 10_000  # precision and recall cost the square of their number of samples
_CLUSTERS = 10
_COVERED = 0.2  # of its share in the data: what a mode needs of the samples


def distance_name(kind: str) -> str:
    """Only Inception's is FID."""
    return {"pixels": "frechet_distance", "inception": "fid"}.get(kind, f"frechet_distance_{kind}")


def measure_names(kind: str, *, has_held_out: bool = False) -> list[str]:
    """What a judge on these features reports."""
    distances = dict.fromkeys([distance_name("pixels"), distance_name(kind)])
    coverage = ["modes_covered", "rarest_class", "mode_error"]
    unseen = ["novelty", "copies", *["held_out_distance"] * has_held_out]
    return [*distances, f"precision_{kind}", f"recall_{kind}", *coverage, *unseen]


class _View(NamedTuple):
    """What is kept of a set of samples, which may be too large to keep whole."""

    thumbnails: Tensor
    deep: Tensor | None
    """The features of a network that takes whole images."""


class Judge:
    """Measures samples against a fixed random part of one data set.

    Attributes:
        mode_count: how many modes there are to cover.
        mode_kind: what they are, in words.
        feature_kind: what the chosen features are, in words.
    """

    def __init__(
        self,
        data: DataSet,
        *,
        kind: str,
        count: int,
        weights: str | None,
        device: torch.device,
        side: int | None = None,
        held_out: DataSet | None = None,
    ) -> None:
        """`weights` are Inception's, or name a pretrained network, for images of this `side`."""
        _check_fits(data, kind)
        self._data, self._kind = data, kind
        with seeded_aside(0, device), torch.no_grad():
            self._network: Callable[[Tensor], Tensor] | None = None
            if kind == "inception":
                self._network = features.Inception(weights, device)
            elif kind == "pretrained":
                self._network = Pretrained(str(weights), side, device)
            chosen = torch.randperm(len(data), device="cpu")[:count]
            if kind == "random":
                self._network = RandomNetwork(data[chosen[:100]], "images")
            real = self._view(data[part] for part in chosen.split(100))
            self._scaled: Callable[[Tensor], Tensor] = torch.nn.Identity()
            if kind == "random" and real.deep is not None:
                self._scaled = Standardized(real.deep, adds_waves=False)
            self._classifier = None
            if data.labels is not None and len(data.shape) == 3:
                classes = int(data.labels.max()) + 1
                self._classifier = features.Classifier(
                    real.thumbnails, data.labels[chosen], classes
                )
            self._pixels, rows = self._describe(real)
            self._real = Reference(rows)
            self._find_modes = self._mode_finder()
            self._shares = self._mode_shares(real, rows)
            unseen_pixels = self._unseen = None
            if held_out is not None:
                parts = torch.randperm(len(held_out), device="cpu")[:count].split(100)
                unseen_pixels, self._unseen = self._describe(self._view(held_out[p] for p in parts))
            self._originals = Originals(self._pixels, unseen_pixels)
        self.mode_count = int((self._shares[:-1] > 0).sum())
        self._pixel_kind = _pixel_kind(data.shape, features.pixels(real.thumbnails[:1]).shape[1:])
        self.feature_kind = {
            "classifier": "a classifier's features",
            "inception": "Inception's features",
            "random": "a random network's features",
            "pretrained": f"the features of {weights}",
        }.get(kind, self._pixel_kind)

    @torch.no_grad()
    def __call__(self, batches: Iterable[Tensor]) -> dict[str, float]:
        view = self._view(batches)
        pixels, chosen = self._describe(view)
        distances = {distance_name("pixels"): frechet_distance(pixels, self._pixels)}
        if self._kind != "pixels":
            distances[distance_name(self._kind)] = self._real.distance(chosen)
        if self._unseen is not None:
            distances["held_out_distance"] = frechet_distance(chosen, self._unseen)
        precision, recall = self._real.precision_and_recall(chosen, _MOST_NEIGHBOURS)
        shares, wanted = self._mode_shares(view, chosen), self._shares
        present = wanted[:-1] > 0
        return distances | {
            f"precision_{self._kind}": precision,
            f"recall_{self._kind}": recall,
            "modes_covered": int((shares >= _COVERED * wanted)[:-1][present].sum()),
            "rarest_class": float(shares[:-1][present].min()),
            "mode_error": float((shares - wanted).abs().sum() / 2),
            **self._originals(pixels),
        }

    def describe(self, measure: str) -> str:
        """One of `measure_names`, in words."""
        modes = f"{self.mode_count} {self.mode_kind}"
        return {
            distance_name(self._kind): f"Fréchet distance on {self.feature_kind}",
            "frechet_distance": f"Fréchet distance on {self._pixel_kind}",
            "fid": "FID",
            f"precision_{self._kind}": f"Precision on {self.feature_kind}",
            f"recall_{self._kind}": f"Recall on {self.feature_kind}",
            "modes_covered": f"Modes covered, of {modes}",
            "rarest_class": f"Share of the rarest of {modes}",
            "mode_error": f"Share of the samples that is misplaced among {modes}",
            "novelty": "Distance to the nearest training sample, as a multiple of unseen data's",
            "copies": "Share of the samples that copy a training sample",
            "held_out_distance": f"Fréchet distance to the held-out data on {self.feature_kind}",
        }[measure]

    def _view(self, batches: Iterable[Tensor]) -> _View:
        small, deep = [], []
        for batch in batches:
            small.append(features.thumbnails(batch))
            if self._network:
                deep.append(self._network(batch))
        return _View(torch.cat(small), torch.cat(deep) if deep else None)

    def _describe(self, view: _View) -> tuple[Tensor, Tensor]:
        """The pixels, and the chosen features."""
        pixels = features.pixels(view.thumbnails).flatten(1)
        if self._classifier is not None and self._kind == "classifier":
            return pixels, _in_parts(self._classifier.features, view.thumbnails)
        return pixels, pixels if view.deep is None else self._scaled(view.deep)

    def _mode_shares(self, view: _View, chosen: Tensor) -> Tensor:
        """The share of the samples in each mode, and last, the share in none."""
        found, count = self._find_modes(view, chosen)
        return found.bincount(minlength=count + 1).double() / len(found)

    def _mode_finder(self) -> Callable[[_View, Tensor], tuple[Tensor, int]]:
        """A function that gives each sample's mode, and the number of modes."""
        if (classifier := self._classifier) is not None:
            self.mode_kind = f"classes, by a classifier that is {classifier.accuracy:.0%} accurate"
            count = classifier.head.out_features
            return lambda view, _: (_in_parts(classifier, view.thumbnails).argmax(1), count)
        if (modes := self._data.modes) is not None:
            self.mode_kind, centres, reach = "Gaussians", modes.centres, 3 * modes.std
        else:
            self.mode_kind = "k-means clusters of the data"
            centres, reach = _cluster_centres(self._real.rows), torch.inf

        def nearest(_: _View, chosen: Tensor) -> tuple[Tensor, int]:
            distances, found = torch.cdist(chosen.double(), centres.double()).min(1)
            return found.where(distances <= reach, len(centres)), len(centres)

        return nearest


def _check_fits(data: DataSet, kind: str) -> None:
    if len(data) < 2:
        raise ValueError("the data must hold at least 2 samples")
    if kind != "pixels" and (len(data.shape) != 3 or (kind != "classifier" and data.shape[0] == 2)):
        raise ValueError(f"features={kind} needs images. Use features=pixels")
    if kind == "classifier" and data.labels is None:
        raise ValueError(
            "features=classifier needs labels, such as one subfolder for each class. Use "
            "features=pixels or features=pretrained"
        )


def _pixel_kind(shape: tuple[int, ...], shrunk: tuple[int, ...]) -> str:
    if len(shape) == 1:
        return "coordinates"
    return "pixels" if shape == shrunk else f"pixels at {shrunk[2]} × {shrunk[1]}"


def _in_parts(network: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
    return torch.cat([network(part) for part in images.split(500)])


def _cluster_centres(rows: Tensor) -> Tensor:
    cluster = checks.optional_module("sklearn.cluster", extra="gan")
    count = min(_CLUSTERS, len(rows.unique(dim=0)))
    means = cluster.KMeans(count, n_init=1, random_state=0).fit(rows.numpy())
    return torch.from_numpy(means.cluster_centers_)
