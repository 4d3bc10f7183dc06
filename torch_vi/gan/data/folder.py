"""A folder of images, which are checked at once and decoded when a batch needs them."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_vi.gan.data import decoding, depth, idx, labels
from torch_vi.gan.data.arrays import Array, Span, to_unit
from torch_vi.gan.data.base import DataSet, fingerprint
from torch_vi.gan.data.framing import Framing
from torch_vi.gan.data.listing import File, Listing, portable
from torch_vi.gan.data.messages import counted, shown, with_example

CACHE_BYTES = 2**26

_DEFAULT_SIZE = 64
_MOST_NAMED = 10


def load(root: Path, framing: Framing, label_source: str | Path) -> DataSet:
    """`label_source` is "auto", "folders" or a file."""
    listing = Listing(root)
    survey = _survey(root, listing.files)
    label_file = _label_file(root, label_source)
    strays = [name for name in survey.strays if root / name != label_file]
    skipped = {"stray file": strays, **listing.skipped}
    notes = [f"skipped {with_example(names, kind)}" for kind, names in skipped.items() if names]
    if not survey.images:
        if isinstance(label_source, Path):
            raise ValueError(f"labels is for a folder of images, but {shown(root)} holds none")
        return _without_images(root, survey.strays, framing, notes)

    size = framing.image_size or min(_DEFAULT_SIZE, survey.common_side or _DEFAULT_SIZE)
    shape = (framing.channels or (1 if survey.is_grey else 3), size, size)
    if None in framing:
        notes.append(
            f"images are read at {size} × {size} with {counted(shape[0], 'channel')}. The keys "
            "image_size and channels change that"
        )
    span = _span(root, survey.extremes)
    if span:
        notes.append(
            f"32-bit and float images are read from {span[0]} (black) to {span[1]} (white)"
        )
    names = [file.name for file in survey.images]
    contents = fingerprint((portable(file.name), file.size) for file in survey.images)
    reader = _Reader(root, names, shape, span)
    data = DataSet(reader, len(names), shape, fingerprint([shape, contents]), notes=notes)
    try:
        if label_file:
            _label_from_file(data, label_file, labels.read(label_file, root, names))
            return data
    except ValueError as error:
        if isinstance(label_source, Path):
            raise
        notes.append(str(error))
        if not isinstance(error, labels.NotLabelsError):
            data.label_fault = str(error)  # only a conditional run has to stop
            return data
    data.labels, data.classes = _subfolders(names, notes)
    tables = [name for name in strays if name.lower().endswith(".csv")]
    if tables and label_source == "auto":
        notes.append(f"to take the classes from a table, add labels={shown(root / tables[0])}")
    return data


class _Reader:
    """Keeps the first images that fit `CACHE_BYTES`. Under shuffling no other choice hits more."""

    def __init__(
        self, root: Path, names: list[str], shape: tuple[int, int, int], span: Span | None
    ) -> None:
        self._root = root
        self._names = names
        self._shape = shape
        self._span = span
        capacity = min(len(names), CACHE_BYTES // int(np.prod(shape)))
        self._cache = np.empty((capacity, *shape), np.uint8)
        self._is_cached = np.zeros(len(names), bool)

    def __call__(self, indices: Tensor) -> Tensor:
        batch = np.empty((len(indices), *self._shape), np.uint8)
        places = range(len(self._names))  # negative indices count from the end, as in an array
        for row, index in enumerate(indices.tolist()):
            batch[row] = self._image(places[index])
        return to_unit(batch, (0, 255))

    def _image(self, index: int) -> Array:
        if self._is_cached[index]:
            return np.asarray(self._cache[index])
        name = self._names[index]
        try:
            pixels = decoding.decode(self._root / name, *self._shape[:2], self._span)
        except decoding.BadImageError as error:
            raise _unusable(self._root, [f"{shown(name)}: {error}"]) from None
        if index < len(self._cache):
            self._cache[index], self._is_cached[index] = pixels, True
        return pixels


@dataclass
class _Survey:
    images: list[File] = field(default_factory=list)
    strays: list[str] = field(default_factory=list)
    sides: set[int] = field(default_factory=set)
    extremes: list[float] = field(default_factory=list)
    is_grey: bool = True

    @property
    def common_side(self) -> int | None:
        return min(self.sides) if len(self.sides) == 1 else None


def _survey(root: Path, files: list[File]) -> _Survey:
    survey, faults = _Survey(), []
    for file in files:
        try:
            header = decoding.inspect(root / file.name)
        except decoding.BadImageError as error:
            faults.append(f"{shown(file.name)}: {error}")
            continue
        if header is None:
            survey.strays.append(file.name)
            continue
        survey.images.append(file)
        survey.sides.add(header.side)
        survey.extremes += header.extremes or ()
        survey.is_grey &= header.is_grey
    if faults:
        raise _unusable(root, faults)
    return survey


def _unusable(root: Path, faults: list[str]) -> ValueError:
    rest = len(faults) - _MOST_NAMED
    lines = faults[:_MOST_NAMED] + [f"and {rest:,} more"] * (rest > 0)
    start = (
        f"{counted(len(faults), 'image')} in {shown(root)} cannot be used. Replace or remove "
        f"{'it' if len(faults) == 1 else 'them'}:"
    )
    return ValueError("\n  ".join([start, *lines]))


def _without_images(root: Path, strays: list[str], framing: Framing, notes: list[str]) -> DataSet:
    path = idx.training_file(root / name for name in strays)
    if path is None:
        raise ValueError(
            f"{shown(root)} holds no images{''.join(f'; {note}' for note in notes)}. Set data to "
            "a folder of images such as PNG or JPEG, or to a .npy or IDX file itself"
        )
    return idx.load(path, framing)


def _span(root: Path, extremes: list[float]) -> Span | None:
    """One range for the whole folder, so that a dark image stays dark."""
    if not extremes:
        return None
    span = depth.span_of(min(extremes), max(extremes))
    if span is None:
        raise ValueError(
            f"the 32-bit images in {shown(root)} have values from {min(extremes):g} to "
            f"{max(extremes):g}, which fit no one range. Scale them to [0, 1]"
        )
    return span


def _label_file(root: Path, source: str | Path) -> Path | None:
    if isinstance(source, Path):
        return source
    usual = [root / name for name in labels.FILE_NAMES if source == "auto"]
    return next((path for path in usual if path.is_file()), None)


def _label_from_file(data: DataSet, path: Path, found: list[str]) -> None:
    classes = sorted(set(found), key=lambda name: (len(name) if name.isdecimal() else 0, name))
    if len(classes) < 2:
        data.label_fault = f"{shown(path)} gives fewer than two classes"
        data.notes.append(data.label_fault)
        return
    numbers = {name: number for number, name in enumerate(classes)}
    data.labels = torch.tensor([numbers[name] for name in found], device="cpu")
    data.classes = classes
    data.fingerprint = fingerprint([data.fingerprint, *found])
    listed = ", ".join(classes[:_MOST_NAMED]) + " and more" * (len(classes) > _MOST_NAMED)
    data.notes.append(f"{shown(path)} gives the {len(classes):,} classes: {shown(listed)}")
    data.notes += [*labels.doubts(classes)][:_MOST_NAMED]


def _subfolders(names: list[str], notes: list[str]) -> tuple[Tensor | None, list[str]]:
    numbers: dict[str, int] = {}
    found = [numbers.setdefault(n.partition("/")[0], len(numbers)) for n in names if "/" in n]
    if len(numbers) < 2:
        return None, []
    if loose := [name for name in names if "/" not in name]:
        notes.append(f"subfolders are not classes, because of {with_example(loose, 'loose image')}")
        return None, []
    notes.append(f"the {len(numbers):,} subfolders are the classes")
    return torch.tensor(found, device="cpu"), [*numbers]
