"""What every source of data comes to."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor


class Modes(NamedTuple):
    """The Gaussians of a mixture."""

    centres: Tensor
    std: float


@dataclass(eq=False)
class DataSet:
    """Images in [-1, 1], or points. `data[indices]` is a new float32 tensor."""

    read: Callable[[Tensor], Tensor] = field(repr=False)
    count: int
    shape: tuple[int, ...]
    """(channels, height, width) of an image, or (dimensions,) of a point."""
    fingerprint: str
    """Tells these data from others, wherever they lie."""
    labels: Tensor | None = field(default=None, repr=False)
    """Each item's class, numbered from 0."""
    classes: list[str] = field(default_factory=list, repr=False)
    """The name of each class."""
    modes: Modes | None = field(default=None, repr=False)
    notes: list[str] = field(default_factory=list)
    """For the user: what was skipped, and what had to be inferred."""
    label_fault: str = ""
    """Why a file of labels that was found could not be used."""

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, indices: Tensor) -> Tensor:
        return self.read(indices)

    def class_sizes(self) -> dict[str, int]:
        sizes = [] if self.labels is None else self.labels.bincount().tolist()
        return dict(zip(self.classes, sizes, strict=True))


def fingerprint(parts: Iterable[object]) -> str:
    """A digest of bytes, and of plain values such as names and shapes."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else ascii(part).encode() + b"\0")
    return digest.hexdigest()[:16]
