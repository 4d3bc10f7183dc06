"""A run's folder, and how its files are written and read."""

import dataclasses
import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import torch

from torch_vi._utils import checks
from torch_vi._utils.files import newest, replacing

CHECKPOINT = "checkpoint.pt"
CONFIG = "config.yaml"
PICTURE = "real_and_generated.png"
RESULT = "result.json"
PLOT, TABLE = "plot.png", "table.md"  # of a comparison

CHECKPOINT_VERSION = 4
RESULT_VERSION = 2

_CHECKPOINT_KEYS = frozenset(
    {"first_version", "settings", "shape", "data_fingerprint", "generator", "discriminator"}
    | {"averaged_generator", "optimizer", "batches_drawn", "processes", "classes", "stabilizers"}
)


class InUse(FileExistsError):
    """Another process is writing to the folder."""


@dataclass
class RunRecord:
    """How far a run has come. The times are for training alone, over all its resumes."""

    status: Literal["unfinished", "finished", "diverged"] = "unfinished"
    calls: int = 0
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    quality: dict[str, float] = field(default_factory=dict)
    features: str = ""
    samples: int = 0
    data: str = ""
    """The last three say how the quality was measured. `data` is the data's fingerprint."""
    judge: dict[str, Any] = field(default_factory=dict)
    """The settings of a pretrained network and of held-out data, if the quality depends on any."""
    model: str = ""
    """The fingerprint of a user's model, when the run began."""
    iterations: int = 0
    message: str = ""


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (CHECKPOINT, CONFIG, PICTURE, RESULT))


@contextmanager
def locked(folder: Path, *, wait: bool = False) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. The lock ends with the process."""
    filelock = checks.optional_module("filelock", extra="gan")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=wait)
    except filelock.Timeout:
        raise InUse(
            f"another process is training in {folder}. Stop it, or give another --out"
        ) from None
    try:
        yield
    finally:
        lock.release()


def save_checkpoint(folder: Path, contents: dict[str, Any]) -> None:
    # torch's own writer would report a full disk as an error about its archive.
    serialized = io.BytesIO()
    had_checksums = torch.serialization.get_crc32_options()  # a user's model may turn them off
    torch.serialization.set_crc32_options(True)
    try:
        torch.save({"version": CHECKPOINT_VERSION, **contents}, serialized)
    finally:
        torch.serialization.set_crc32_options(had_checksums)
    with replacing(folder / CHECKPOINT) as file:
        file.write(serialized.getbuffer())


def load_checkpoint(folder: Path) -> dict[str, Any]:
    """In the present format, whichever it was written in."""
    path = newest(folder / CHECKPOINT)
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} holds no {CHECKPOINT}. Give the folder that `torch-vi train` wrote"
        )
    try:
        contents = torch.load(_verified(path), map_location="cpu", weights_only=True)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # the readers of zip and pickle raise many kinds
        raise ValueError(
            f"{path} is damaged, or is not a checkpoint of torch-vi. Put back a sound copy, or "
            "train anew in another folder"
        ) from error
    if isinstance(contents, dict) and isinstance(contents.get("version"), int):
        checks.version(str(path), contents["version"], CHECKPOINT_VERSION)
        if contents["version"] == 1 and "random_state" in contents:
            process = {"random": {"cpu": contents.pop("random_state")}, "buffers": [{}, {}]}
            contents |= {"first_version": 1, "data_fingerprint": None, "processes": [process]}
        if contents["version"] < 3:
            contents |= {"classes": {}, "stabilizers": None}
        if contents.keys() >= _CHECKPOINT_KEYS:
            return contents
    raise ValueError(f"{path} is not a checkpoint of torch-vi")


def _verified(path: Path) -> io.BytesIO:
    """The archive packed anew from records that match their checksums, which torch ignores.

    A test of the file would not do: no checksum covers the index, which torch reads in its own way.
    """
    packed = io.BytesIO()
    with zipfile.ZipFile(path) as stored, zipfile.ZipFile(packed, "w") as sound:
        for record in stored.infolist():
            sound.writestr(record.filename, stored.read(record))
    packed.seek(0)
    return packed


def save_result(folder: Path, result: RunRecord) -> None:
    text = json.dumps({"version": RESULT_VERSION, **dataclasses.asdict(result)}, indent=2)
    with replacing(folder / RESULT) as file:
        file.write(f"{text}\n".encode())


def load_result(folder: Path) -> RunRecord:
    """That of a run which has not begun, if the folder holds none."""
    path = newest(folder / RESULT)
    if not path.exists():
        return RunRecord()
    damaged = f"{path} is damaged. Delete it, and a resumed run writes it anew"
    try:
        values = json.loads(path.read_bytes())
        version = int(values.pop("version"))
    except (ValueError, TypeError, LookupError, AttributeError):
        raise ValueError(damaged) from None
    checks.version(str(path), version, RESULT_VERSION)
    if version == 1:
        values["judge"] = {}
    if values.keys() != dataclasses.asdict(RunRecord()).keys():
        raise ValueError(damaged)
    return RunRecord(**values)
