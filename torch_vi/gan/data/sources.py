"""From the config's key `data`, and the keys that go with it, to a data set."""

import difflib
import os
from contextlib import suppress
from pathlib import Path

from torch_vi._utils import checks
from torch_vi.gan.data import gaussians
from torch_vi.gan.data.base import DataSet
from torch_vi.gan.data.framing import Framing
from torch_vi.gan.data.messages import reading, shown

NAMES = (
    "digits",
    "fashion-mnist",
    "mnist",
    "cifar10",
    "ring",
    "grid",
    "fashion-mnist-test",
    "mnist-test",
    "cifar10-test",
)

_MOST_IMAGE_SIZE = 4096
_ZIP_MAGIC = b"PK\x03\x04"


def load(
    source: str,
    *,
    image_size: int | None = None,
    channels: int | None = None,
    root: str | None = None,
    labels: str = "auto",
) -> DataSet:
    """One of `NAMES`, or the path of a folder of images, a .npy file or an IDX file.

    Args:
        image_size: the side to which the centre square of each image is resized.
        channels: 1 for grey, or 3 for colour.
        root: where downloads are kept.
        labels: where a folder's classes come from: a JSON or CSV file, "folders" for its
            subfolders, or "auto" for its dataset.json or labels.csv, and else its subfolders.

    >>> data = load("digits", image_size=16)
    >>> len(data), data.shape
    (1797, (1, 16, 16))
    """
    path = _path("data", source)
    cache = None if root is None else _path("data_root", root)
    framing = _framing(image_size, channels)
    label_source = labels if labels in ("auto", "folders") else _path("labels", labels)
    with reading(path):
        if isinstance(label_source, Path) and (is_built_in(source) or path.is_file()):
            raise ValueError(f"labels is for a folder of images, not {source}. Leave labels out")
        if not is_built_in(source):
            return _from_path(source, path, framing, label_source)
        data = _named(source, framing, cache)
    if os.path.exists(source):  # noqa: PTH110 (Path.exists raises in an unreadable folder)
        data.notes.append(f"{source} is the built-in data set. For the path, write ./{source}")
    return data


def is_built_in(source: str) -> bool:
    """A test set's name yields to a path, since stored configs may mean a folder by it."""
    return source in NAMES and not (source.endswith("-test") and os.path.exists(source))  # noqa: PTH110


def _named(name: str, framing: Framing, root: Path | None) -> DataSet:
    if name in ("ring", "grid"):
        framing.refuse_for_points(name)
        return gaussians.ring() if name == "ring" else gaussians.grid()
    checks.optional_module("numpy", extra="gan")
    from torch_vi.gan.data import published

    if name == "digits":
        return published.digits(framing)
    readers = {
        "fashion-mnist": published.fashion_mnist,
        "mnist": published.mnist,
        "cifar10": published.cifar10,
    }
    whole = name.removesuffix("-test")
    return readers[whole](framing, root or published.default_root(), whole != name)


def _from_path(source: str, path: Path, framing: Framing, labels: str | Path) -> DataSet:
    if not path.exists():
        raise _missing(source, path)
    checks.optional_module("numpy", extra="gan")
    from torch_vi.gan.data import idx, npy

    if path.is_dir():
        checks.optional_module("PIL.Image", extra="gan")
        from torch_vi.gan.data import folder

        return folder.load(path, framing, labels)
    if not path.is_file():
        raise ValueError(f"{shown(path)} is a pipe or a device. Save the data to a file first")
    with path.open("rb") as file:
        start = file.read(len(npy.MAGIC))
    if start.startswith(_ZIP_MAGIC):
        raise ValueError(
            f"{shown(path)} is a zip archive, such as .npz or .pt. Unpack it, or write the array "
            "with numpy.save"
        )
    is_npy = start == npy.MAGIC or path.suffix.lower() == ".npy"
    return npy.load(path, framing) if is_npy else idx.load(path, framing)


def _missing(source: str, path: Path) -> Exception:
    near = []
    with suppress(OSError):
        near = difflib.get_close_matches(path.name, [p.name for p in path.parent.iterdir()], n=1)
    if path.is_symlink():
        return FileNotFoundError(f"data is {shown(path)}, a link that leads nowhere")
    looks_like_a_name = source == path.name and not path.suffix
    if looks_like_a_name and (not near or difflib.get_close_matches(source.lower(), NAMES)):
        return ValueError(
            f"{checks.unknown('data', source, NAMES)}, or the path of a folder of images, a .npy "
            "file or an IDX file. Give yours as data=PATH"
        )
    hint = f" Did you mean {shown(path.with_name(near[0]))}?" if near else ""
    return FileNotFoundError(
        f"data is {shown(path)}, but there is no such file or folder.{hint} The built-in data "
        f"sets are: {', '.join(NAMES)}"
    )


def _path(key: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{key} must be text, not {value!r}. Put a name such as 2024 in quotes")
    if value == "":
        raise ValueError(f"{key} is empty. For the current folder, write .")
    return Path(os.path.expanduser(value))  # noqa: PTH111 (Path's raises for an unknown ~user)


def _framing(image_size: int | None, channels: int | None) -> Framing:
    framing = Framing(
        checks.optional(checks.count)("image_size", image_size),
        checks.optional(checks.count)("channels", channels),
    )
    if framing.channels not in (None, 1, 3):
        raise ValueError(f"channels must be 1 (grey) or 3 (colour), but is {channels}")
    if (framing.image_size or 0) > _MOST_IMAGE_SIZE:
        raise ValueError(f"image_size must be at most {_MOST_IMAGE_SIZE}, but is {image_size}")
    return framing
