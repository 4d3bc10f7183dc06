"""What is allowed, but makes a run's figures mean something else than its user may think."""

from collections.abc import Iterator

import torch

from torch_vi.gan import models
from torch_vi.gan.data import DataSet
from torch_vi.gan.files import RunRecord
from torch_vi.gan.settings import Settings

EARLIER_DATA = (
    "held_out was compared with the present data only. If the run's earlier data had some of its "
    "samples, they are not unseen, so start a new run"
)

_IMAGES_LOOKED_AT = 200
_FAINT = 0.26  # of white: just above where 14 bits end in a 16-bit file
_NOTICEABLE = 0.01  # of the average


def about_data(data: DataSet, settings: Settings) -> Iterator[str]:
    if len(data.shape) != 3:
        if settings.augment:
            yield "augment is for images, so these points are left as they are"
        return
    if not settings.augment and (settings.augment_probability or settings.augment_target):
        yield "nothing is augmented, since augment names no change. Add augment=true"
    spread = torch.arange(0, len(data), -(-len(data) // _IMAGES_LOOKED_AT), device="cpu")
    brightest = (max(float(data[part].max()) for part in spread.split(10)) + 1) / 2
    if brightest < _FAINT:
        yield (
            f"the images are nearly black: in {len(spread)} of them, no pixel is above "
            f"{brightest:.1%} of white. If they have fewer bits than their files, rescale them"
        )


def about_average(settings: Settings, result: RunRecord) -> Iterator[str]:
    """The EMA begins at the first iterate, whose weight falls only by `ema` in each iteration."""
    if result.status != "diverged" and settings.ema and not isinstance(settings.ema, str):
        share = settings.ema ** max(result.iterations - 1, 0)
        if share > _NOTICEABLE:
            yield (
                f"the untrained generator is still {share:.0%} of the averaged one. Raise calls, "
                "or lower ema in a new run"
            )


def about_model(settings: Settings, result: RunRecord) -> Iterator[str]:
    if result.model and result.model != models.fingerprint(settings.model):
        yield f"the file of the model {settings.model} has changed since the run began"
