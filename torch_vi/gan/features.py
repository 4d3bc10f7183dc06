"""The features on which samples are compared with the data."""

import io
import math
import pickle
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_vi._utils import checks
from torch_vi.gan import pictures

FEATURES = ("pixels", "random", "classifier", "inception", "pretrained")

_MOST_PIXELS = 1_024  # the Fréchet distance costs the cube of their number
_THUMBNAIL = 32
_TRAINING_EPOCHS, _TRAINING_BATCH = 8, 64


def thumbnails(batch: Tensor) -> Tensor:
    """Images of at most 32 pixels a side. Points stay as they are."""
    return _shrunk(batch, _THUMBNAIL / max(batch.shape[2:], default=1))


def pixels(batch: Tensor) -> Tensor:
    """Images, shrunk until they have at most 1,024 numbers. Points stay as they are."""
    return _shrunk(batch, math.sqrt(_MOST_PIXELS / math.prod(batch.shape[1:])))


def _shrunk(batch: Tensor, scale: float) -> Tensor:
    if batch.ndim < 4 or scale >= 1:
        return batch
    height, width = (max(1, int(side * scale)) for side in batch.shape[2:])
    return functional.adaptive_avg_pool2d(batch, (height, width))


class Classifier(nn.Module):
    """A small network, trained here on the data's own labels. It takes `thumbnails`.

    Attributes:
        accuracy: on a tenth of the images, which it was not trained on.
    """

    def __init__(self, images: Tensor, labels: Tensor, classes: int) -> None:
        """It draws from the global random state. The images must be in a random order."""
        super().__init__()
        stride = 2 if max(images.shape[2:]) > 16 else 1
        with images.device:
            self.features = nn.Sequential(
                *(nn.Conv2d(images.shape[1], 16, 3, stride, 1), nn.ReLU()),
                *(nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU()),
                *(nn.Flatten(), nn.LazyLinear(64), nn.ReLU()),
            )
            self.head = nn.Linear(64, classes)
            self(images[:1])
        held_out = max(1, len(images) // 10)
        self._fit(images[held_out:], labels[held_out:])
        self.requires_grad_(False)
        right = self(images[:held_out]).argmax(1) == labels[:held_out]
        self.accuracy = float(right.double().mean())

    def forward(self, images: Tensor) -> Tensor:
        scores: Tensor = self.head(self.features(images))
        return scores

    @torch.enable_grad()
    def _fit(self, images: Tensor, labels: Tensor) -> None:
        orders = (torch.randperm(len(images), device="cpu") for _ in range(_TRAINING_EPOCHS))
        batches = [batch for order in orders for batch in order.split(_TRAINING_BATCH)]
        adam = torch.optim.Adam(self.parameters(), lr=1e-2, fused=True)
        schedule = torch.optim.lr_scheduler.LinearLR(adam, 1.0, 0.0, len(batches))
        for batch in batches:
            adam.zero_grad()
            functional.cross_entropy(self(images[batch]), labels[batch]).backward()
            adam.step()
            schedule.step()


class Inception:
    """The 2,048 features that define FID, from torch-fidelity's port of the original network."""

    def __init__(self, weights: str | None, device: torch.device) -> None:
        port = checks.optional_module("torch_fidelity.feature_extractor_inceptionv3", extra="fid")
        try:
            network = port.FeatureExtractorInceptionV3(
                "inception-v3-compat",
                ["2048"],
                weights and _only_tensors(Path(weights).expanduser()),
            )
        except (
            OSError,
            RuntimeError,
            pickle.UnpicklingError,
            EOFError,
            LookupError,
            TypeError,
        ) as error:
            if weights:
                problem = f"{weights} does not hold the weights of FID's Inception network"
            else:
                problem = f"the weights of FID's Inception network did not download ({error})"
            raise ValueError(
                f"{problem}. Fetch {port.URL_INCEPTION_V3} and give its path as inception_weights, "
                "or choose other features"
            ) from None
        self._network, self._device = network.to(device).eval(), device

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Tensor:
        as_saved = pictures.to_unit(images).mul(255).round().byte().expand(-1, 3, -1, -1)
        return torch.cat([self._network(p.to(self._device))[0].cpu() for p in as_saved.split(50)])


def _only_tensors(path: Path) -> io.BytesIO:
    """torch-fidelity would run any code that the file holds."""
    file = io.BytesIO()
    torch.save(torch.load(path, map_location="cpu", weights_only=True), file)
    file.seek(0)
    return file
