"""Samples laid out for people to look at."""

import math
from pathlib import Path

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi._utils.files import replacing

_LEAST_SIDE = 32  # smaller images are enlarged, with sharp pixels
_MARGIN = 0.5  # grey
_SCATTER_SIDE = 340


def to_unit(images: Tensor) -> Tensor:
    """From the networks' range [-1, 1] to [0, 1]."""
    return ((images + 1) / 2).clamp(0, 1)


def draw(samples: Tensor, *, frame: Tensor | None = None) -> Tensor:
    """An RGB picture in [0, 1]. Points are drawn on the axes that fit the points in `frame`."""
    return (
        _grid(samples)
        if samples.ndim == 4
        else _scatter(samples, samples if frame is None else frame)
    )


def _scatter(points: Tensor, frame: Tensor) -> Tensor:
    """The first two coordinates, darker where points are denser. Strays lie on the border."""
    points, frame = (torch.nn.functional.pad(p[:, :2], (0, 1))[:, :2] for p in (points, frame))
    low, high = frame.amin(0), frame.amax(0)
    side = 1.2 * (high - low).clamp_min(torch.finfo().tiny)
    cells = _SCATTER_SIDE // 2
    x, y = (((points - (low + high) / 2) / side + 0.5) * cells).clamp(0, cells - 1).long().T
    counts = ((cells - 1 - y) * cells + x).bincount(minlength=cells**2).view(cells, cells)
    shade = 0.95 * 0.55 ** counts.repeat_interleave(2, 0).repeat_interleave(2, 1)
    picture: Tensor = shade.expand(3, -1, -1)
    return picture


def _grid(images: Tensor) -> Tensor:
    """Images in [-1, 1] in a nearly square grid."""
    zoom = max(1, _LEAST_SIDE // max(images.shape[-2:]))
    tiles = to_unit(images).repeat_interleave(zoom, -1).repeat_interleave(zoom, -2)
    utils = checks.optional_module("torchvision.utils", extra="gan")
    columns = math.ceil(math.sqrt(len(images)))
    picture: Tensor = utils.make_grid(tiles, nrow=columns, pad_value=_MARGIN)
    return picture


def side_by_side(pictures: dict[str, Tensor]) -> Tensor:
    """Pictures of one height, each under its caption."""
    image = checks.optional_module("PIL.Image", extra="gan")
    draw = checks.optional_module("PIL.ImageDraw", extra="gan")
    functional = checks.optional_module("torchvision.transforms.functional", extra="gan")
    columns = []
    for caption, picture in pictures.items():
        band = image.new("RGB", (picture.shape[-1], 28), "white")
        draw.Draw(band).text((2, 3), caption, fill="black", font_size=18)
        column = torch.cat([functional.to_tensor(band), picture], dim=1)
        columns.append(torch.nn.functional.pad(column, (8, 8, 0, 8), value=1.0))
    return torch.cat(columns, dim=2)


def save(picture: Tensor, path: Path) -> None:
    utils = checks.optional_module("torchvision.utils", extra="gan")
    with replacing(path) as file:
        utils.save_image(picture, file, format="png")
