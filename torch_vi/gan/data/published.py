"""The published sets of images. Files that are present come before any download."""

import os
import socket
import tempfile
from http.client import HTTPException
from pathlib import Path

from torch_vi._utils import checks
from torch_vi.gan.data import arrays, idx
from torch_vi.gan.data.base import DataSet
from torch_vi.gan.data.framing import Framing
from torch_vi.gan.data.messages import cause, shown

DEBIAN_FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")

_IMAGES, _LABELS = "train-images-idx3-ubyte", "train-labels-idx1-ubyte"
_TIMEOUT_SECONDS = 30


def digits(framing: Framing) -> DataSet:
    """The 1,797 handwritten 8 × 8 digits of Alpaydin and Kaynak, which ship with scikit-learn."""
    bunch = checks.optional_module("sklearn.datasets", extra="gan").load_digits()
    return arrays.images(bunch.images[:, None].astype("uint8"), (0, 16), framing, bunch.target)


def mnist(framing: Framing, root: Path) -> DataSet:
    return _mnist_like("MNIST", framing, root)


def fashion_mnist(framing: Framing, root: Path) -> DataSet:
    package = ", or install Debian's package dataset-fashion-mnist"
    return _mnist_like("FashionMNIST", framing, root, DEBIAN_FASHION_MNIST, advice=package)


def cifar10(framing: Framing, root: Path) -> DataSet:
    kind = checks.optional_module("torchvision.datasets", extra="gan").CIFAR10
    try:
        found = kind(str(root))
    except RuntimeError:  # absent, or with a wrong checksum
        _download("CIFAR10", root, f"Unpack cifar-10-python.tar.gz in {shown(root)}")
        found = kind(str(root))
    return arrays.images(found.data.transpose(0, 3, 1, 2), (0, 255), framing, found.targets)


def default_root() -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (cache if cache.is_absolute() else Path.home() / ".cache") / "torch_vi"


def _mnist_like(
    kind: str, framing: Framing, root: Path, *elsewhere: Path, advice: str = ""
) -> DataSet:
    cache = root / kind / "raw"  # torchvision's layout
    path = next(filter(None, map(_images_in, [cache, *elsewhere])), None)
    if path is None:
        _download(kind, root, f"Put {_IMAGES}.gz and {_LABELS}.gz in {shown(cache)}{advice}")
        path = cache / _IMAGES
    data = idx.load(path, framing)
    data.notes.clear()  # nothing about these files is in doubt
    return data


def _images_in(folder: Path) -> Path | None:
    return idx.plain_or_gzipped(folder / _LABELS) and idx.plain_or_gzipped(folder / _IMAGES)


def _download(kind: str, root: Path, way_out: str) -> None:
    """Only whole files reach `root`, even if this is interrupted or other ranks do the same."""
    fetch = getattr(checks.optional_module("torchvision.datasets", extra="gan"), kind)
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(timeout or _TIMEOUT_SECONDS)  # torchvision would wait for ever
    try:
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".download-", dir=root) as staging:
            fetch(staging, download=True)
            for path in sorted(Path(staging).rglob("*")):
                if path.is_file() and path.suffix != ".gz":
                    target = root / path.relative_to(staging)
                    target.parent.mkdir(parents=True, exist_ok=True)
                    path.replace(target)
    except (RuntimeError, OSError, EOFError, HTTPException) as error:
        reason = cause(error).replace("\\n", " ").strip(" .")
        raise FileNotFoundError(
            f"{kind} is not in {shown(root)}, and downloading it failed ({reason}). {way_out}. "
            "The key data_root chooses another folder"
        ) from None
    finally:
        socket.setdefaulttimeout(timeout)
