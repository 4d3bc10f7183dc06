"""Data that a run is measured on, and has not been trained on."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import torch

from torch_vi.gan.data import sources
from torch_vi.gan.data.base import DataSet

_CHANCE = 0.1  # published test sets repeat a few training images, but far fewer than this share
_CHANCE_OF_POINTS = 0.5  # a draw from any discrete table meets a unique row with at most 1/e
_PIECE = 2**22  # values


def load(source: str, training: DataSet, root: str | None) -> DataSet:
    """Read at the size and with the channels of the training data. Its notes are on the overlap."""
    size = channels = None
    if len(training.shape) == 3 and training.shape[1] == training.shape[2]:
        size = training.shape[1]
    if len(training.shape) == 3 and training.shape[0] in (1, 3):
        channels = training.shape[0]
    try:
        unseen = sources.load(
            source, image_size=size, channels=channels, root=root, labels="folders"
        )
    except (ValueError, FileNotFoundError) as error:
        raise ValueError(f"held_out is read like the key data: {error}") from None
    if unseen.shape != training.shape or len(unseen) < 2:
        raise ValueError(
            f"held_out must hold at least 2 samples of the shape {training.shape}, but holds "
            f"{len(unseen):,} of the shape {unseen.shape}"
        )
    if unseen.fingerprint == training.fingerprint:
        raise ValueError("held_out is the training data. Give data that the run does not see")
    return _apart_from(training, replace(unseen, labels=None, classes=[], notes=[]))


def _apart_from(training: DataSet, unseen: DataSet) -> DataSet:
    """Contents are compared, since nested folders, links and copies all come to the same."""
    digests = [*_digests(unseen)]
    wanted = set(digests)
    seen = Counter(digest for digest in _digests(training) if digest in wanted)
    if len(unseen.shape) == 1:  # the rows of a table may repeat by nature
        if (shared := sum(seen[digest] == 1 for digest in digests)) > _CHANCE_OF_POINTS * len(
            unseen
        ):
            raise _overlap(shared, len(unseen), "points")
        return unseen
    kept = torch.tensor([digest not in seen for digest in digests], device="cpu").nonzero()[:, 0]
    shared = len(unseen) - len(kept)
    if shared > _CHANCE * len(unseen):
        raise _overlap(shared, len(unseen), "images")
    note = f"held_out: left out {shared:,} of {len(unseen):,} images that the training data has too"
    notes = [note] if shared else []
    return replace(unseen, read=lambda indices: unseen[kept[indices]], count=len(kept), notes=notes)


def _digests(data: DataSet) -> Iterator[bytes]:
    """Images count at 8 bits, so that the type in which they are stored makes no difference."""
    per_piece = max(1, _PIECE // torch.Size(data.shape).numel())
    for indices in torch.arange(len(data), device="cpu").split(per_piece):
        batch = data[indices]
        if len(data.shape) == 3:
            batch = batch.add_(1).mul_(127.5).round_().byte()
        for item in batch.numpy():
            yield hashlib.sha256(item.tobytes()).digest()


def _overlap(shared: int, count: int, items: str) -> ValueError:
    return ValueError(
        f"{shared:,} of the {count:,} {items} of held_out are in the training data too. Keep the "
        "two apart, with neither inside the other and no links or copies between them, and start "
        "a new run. Or go on with held_out=null"
    )
