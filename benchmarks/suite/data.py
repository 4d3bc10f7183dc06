"""The data sets, as tensors in memory. Images lie in [-1, 1]."""

import gzip
import os
from functools import cache
from pathlib import Path

import numpy
import torch
from torch import Tensor
from torch.nn import functional


@cache
def digits() -> tuple[Tensor, Tensor]:
    """Scikit-learn's digits, as rows of 64 pixels, with their labels."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return torch.tensor(images, dtype=torch.float32) / 8 - 1, torch.tensor(labels)


@cache
def fashion() -> tuple[Tensor, Tensor]:
    """Fashion-MNIST's first 20,000 images, shrunk to 16 by 16, with their labels."""
    images = _read_fashion("train-images-idx3-ubyte.gz", header=16).view(-1, 1, 28, 28)[:20_000]
    labels = _read_fashion("train-labels-idx1-ubyte.gz", header=8)[:20_000]
    small = functional.interpolate(images / 127.5 - 1, size=16, mode="bilinear", antialias=True)
    return small, labels.long()


def draw(rows: Tensor, count: int) -> Tensor:
    return rows[torch.randint(len(rows), (count,))]


def constants(seed: int, *shape: int) -> Tensor:
    """Normal numbers that define a problem, and so must not change with a run's seed."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def _read_fashion(name: str, header: int) -> Tensor:
    path = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist")) / name
    if not path.exists():
        raise FileNotFoundError(
            f"{path} is missing. Install Debian's dataset-fashion-mnist, "
            "or set FASHION_MNIST to a folder that holds its files"
        )
    return torch.tensor(numpy.frombuffer(gzip.decompress(path.read_bytes()), "uint8")[header:])
