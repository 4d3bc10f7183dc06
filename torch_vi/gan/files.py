"""A run's folder, and how its files are written and read."""

import pickle
from pathlib import Path
from typing import Any

import torch

from torch_vi._files import replacing

CHECKPOINT = "checkpoint.pt"
CONFIG = "config.yaml"
PICTURE = "real_and_generated.png"

CHECKPOINT_VERSION = 1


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
