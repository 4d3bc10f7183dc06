"""Images laid out for people to look at."""

import math
from pathlib import Path

import torch
from torch import Tensor

from torch_vi import _checks
from torch_vi._files import replacing

_LEAST_SIDE = 32  # smaller images are enlarged, with sharp pixels
_MARGIN = 0.5  # grey


def to_unit(images: Tensor) -> Tensor:
    """From the networks' range [-1, 1] to [0, 1]."""
    return ((images + 1) / 2).clamp(0, 1)


def grid(images: Tensor) -> Tensor:
    """Images in [-1, 1] as one nearly square RGB picture in [0, 1]."""
    zoom = max(1, _LEAST_SIDE // images.shape[-1])
    tiles = to_unit(images).repeat_interleave(zoom, -1).repeat_interleave(zoom, -2)
    utils = _checks.optional_module("torchvision.utils", extra="gan")
    columns = math.ceil(math.sqrt(len(images)))
    picture: Tensor = utils.make_grid(tiles, nrow=columns, pad_value=_MARGIN)
    return picture


def side_by_side(pictures: dict[str, Tensor]) -> Tensor:
    """Pictures of one height, each under its caption."""
    image = _checks.optional_module("PIL.Image", extra="gan")
    draw = _checks.optional_module("PIL.ImageDraw", extra="gan")
    functional = _checks.optional_module("torchvision.transforms.functional", extra="gan")
    columns = []
    for caption, picture in pictures.items():
        band = image.new("RGB", (picture.shape[-1], 28), "white")
        draw.Draw(band).text((2, 3), caption, fill="black", font_size=18)
        column = torch.cat([functional.to_tensor(band), picture], dim=1)
        columns.append(torch.nn.functional.pad(column, (8, 8, 0, 8), value=1.0))
    return torch.cat(columns, dim=2)


def save(picture: Tensor, path: Path) -> None:
    utils = _checks.optional_module("torchvision.utils", extra="gan")
    with replacing(path) as file:
        utils.save_image(picture, file, format="png")
