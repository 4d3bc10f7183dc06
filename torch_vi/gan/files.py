"""A run's folder, and how its files are written and read."""

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

CHECKPOINT = "checkpoint.pt"
CONFIG = "config.yaml"
PICTURE = "real_and_generated.png"

CHECKPOINT_VERSION = 1


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file to write, which takes the place of `path` only once it is whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (CHECKPOINT, CONFIG, PICTURE))


def save_checkpoint(folder: Path, contents: dict[str, Any]) -> None:
    with replacing(folder / CHECKPOINT) as file:
        torch.save({"version": CHECKPOINT_VERSION, **contents}, file)


def load_checkpoint(folder: Path) -> dict[str, Any]:
    path = folder / CHECKPOINT
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} holds no {CHECKPOINT}. Give the folder that `torch-vi train` wrote"
        )
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError) as error:
        raise ValueError(f"{path} is damaged, or is not a checkpoint of torch-vi") from error
    if not isinstance(contents, dict) or not {"version", "settings"} <= contents.keys():
        raise ValueError(f"{path} is not a checkpoint of torch-vi")
    if contents["version"] > CHECKPOINT_VERSION:
        raise ValueError(
            f"{path} has format version {contents['version']}, but this torch_vi reads up to "
            f"version {CHECKPOINT_VERSION}. Upgrade torch_vi"
        )
    return contents
