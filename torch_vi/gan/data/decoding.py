"""One image file: a quick inspection, and its pixels."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps, PngImagePlugin, UnidentifiedImageError

from torch_vi.gan.data import depth
from torch_vi.gan.data.arrays import Array, Span
from torch_vi.gan.data.framing import centre_square
from torch_vi.gan.data.messages import cause

MOST_PIXELS = 100_000_000
MOST_METADATA_BYTES = 2**28

# Pillow knows more, but some of them run other programs, and some match almost any file.
_FORMATS = ("JPEG", "PNG", "WEBP", "AVIF", "GIF", "BMP", "TIFF", "PPM", "JPEG2000")
_SUFFIXES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".apng", ".webp", ".avif", ".gif", ".bmp"),
    *(".tif", ".tiff", ".pbm", ".pgm", ".ppm", ".pnm", ".jp2"),
}
_RAW_SUFFIXES = {".arw", ".cr2", ".dng", ".nef", ".pef"}  # TIFFs, of which Pillow sees a preview
_ENDINGS = {"JPEG": b"\xff\xd9", "MPO": b"\xff\xd9", "PNG": b"IEND\xaeB`\x82"}
_DRAFT_MARGIN = 4  # a JPEG is decoded at no less than this many times the final size


class BadImageError(ValueError):
    """Says what is wrong with a file. The caller names the file."""


class Header(NamedTuple):
    side: int
    """The shorter one, which no rotation changes."""
    is_grey: bool
    extremes: tuple[float, float] | None
    """The least and the greatest value, if the format does not say which is white."""


def inspect(path: Path) -> Header | None:
    """None for a stray file: one that neither is an image nor has the extension of one."""
    suffix = path.suffix.lower()
    if suffix in _RAW_SUFFIXES:
        return None
    with _naming_faults():
        try:
            image = Image.open(path, formats=_formats())
        except (OSError, ValueError):
            if suffix in _SUFFIXES:
                raise
            return None
        with image:
            _check_size(image)
            if not _ends_properly(path, image):
                image.load()
            return Header(min(image.size), _is_grey(image), depth.extremes(image))


def decode(path: Path, channels: int, size: int, span: Span | None) -> Array:
    """The first frame's centre square, upright and on white, as uint8 of shape (C, H, W).

    `span` holds black and white for the formats that do not define them.
    """
    # Given a path, Pillow maps an uncompressed TIFF, and scrambles one that EXIF turns sideways.
    with _naming_faults(), path.open("rb") as stream, Image.open(stream, "r", _formats()) as file:
        _check_size(file)
        file.draft(None, (_DRAFT_MARGIN * size, _DRAFT_MARGIN * size))
        file.load()
        with suppress(Exception):  # damaged metadata does not spoil the pixels
            ImageOps.exif_transpose(file, in_place=True)
        image = _on_white(depth.to_8_bits(file, span).crop(centre_square(*file.size)))
        image = image.convert("L" if channels == 1 else "RGB")
        image = image.resize((size, size), Image.Resampling.BILINEAR)
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


@cache
def _formats() -> list[str]:
    Image.init()
    return [name for name in _FORMATS if name in Image.OPEN]


@contextmanager
def _naming_faults() -> Iterator[None]:
    try:
        # Pillow warns of odd metadata, and of sizes.
        with warnings.catch_warnings(action="ignore"), _room_for_metadata():
            yield
    except BadImageError:
        raise
    except Image.DecompressionBombError:
        raise BadImageError(f"oversized: the limit is {MOST_PIXELS:,} pixels") from None
    except UnidentifiedImageError:
        raise BadImageError("corrupt, empty, or in a format that Pillow cannot read") from None
    except Exception as error:  # Pillow's decoders raise many kinds on damaged files
        if "MAX_TEXT" in str(error):
            limit = f"{MOST_METADATA_BYTES:,} bytes"
            raise BadImageError(f"oversized: the limit for its metadata is {limit}") from None
        raise BadImageError(cause(error)) from None


@contextmanager
def _room_for_metadata() -> Iterator[None]:
    """Pillow refuses a PNG with a profile or a text above 1 MiB, as printers and editors write."""
    png = PngImagePlugin
    usual = png.MAX_TEXT_CHUNK, png.MAX_TEXT_MEMORY
    png.MAX_TEXT_CHUNK = png.MAX_TEXT_MEMORY = MOST_METADATA_BYTES
    try:
        yield
    finally:
        png.MAX_TEXT_CHUNK, png.MAX_TEXT_MEMORY = usual


def _check_size(image: Image.Image) -> None:
    if image.width * image.height > MOST_PIXELS:
        raise BadImageError(
            f"oversized: it has {image.width:,} × {image.height:,} pixels, and the limit is "
            f"{MOST_PIXELS:,}"
        )


def _ends_properly(path: Path, image: Image.Image) -> bool:
    """Whether the file is plainly not truncated. Decoding tells too, but takes far longer."""
    if image.format == "WEBP":
        return True  # opening it checks its length
    ending = _ENDINGS.get(image.format or "")
    if ending is None:
        return False
    with path.open("rb") as file:
        file.seek(-len(ending), os.SEEK_END)
        return file.read() == ending


def _is_grey(image: Image.Image) -> bool:
    if image.mode in ("P", "PA"):
        colours = image.convert("RGB").getcolors() or []
        return bool((np.ptp([colour for _, colour in colours], axis=1) == 0).all())
    return Image.getmodebase(image.mode) == "L"


def _on_white(image: Image.Image) -> Image.Image:
    if not image.has_transparency_data:
        return image if image.mode == "L" else image.convert("RGB")
    white = Image.new("RGBA", image.size, "white")
    return Image.alpha_composite(white, image.convert("RGBA"))
