"""The quality of a generator's samples over a run, and pictures of them."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager

import torch
from torch import Tensor, distributed
from torch.nn import functional

from torch_vi._utils.distributed import is_distributed
from torch_vi.monitor.generators import Module, Sample, Snapshot, Visit, exported
from torch_vi.quality import Quality, Scores

_PAUSE = 20  # times the duration of a record, so that records take under 5% of the time
_ROW, _SIDE = 8, 256


class SampleWatch:
    def __init__(
        self,
        quality: Quality,
        sample: Sample,
        output: Callable[[], AbstractContextManager[object]],
        keeps_best: bool,
    ) -> None:
        self._quality, self._sample, self._output = quality, sample, output
        self._keeps_best = keeps_best
        self._best: tuple[float, Snapshot] = math.inf, {}
        self._due_at = -math.inf

    def is_due(self) -> bool:
        """The first process decides, since a generator may need all to take part."""
        answer = [time.monotonic() >= self._due_at]
        if is_distributed():
            distributed.broadcast_object_list(answer)
        return answer[0]

    def record(self) -> tuple[Scores, Tensor]:
        start, visit = time.monotonic(), Visit(self._sample)
        with self._output(), visit.opened():
            samples = visit.samples(self._quality.count)
            scores = self._quality(samples)
            if self._keeps_best and scores.distance < self._best[0]:
                self._best = scores.distance, visit.snapshot()
            picture = (_grid if self._quality._shows_images else _scatter)(self._quality, samples)
        end = time.monotonic()
        self._due_at = end + _PAUSE * (end - start)
        return scores, picture

    def export(self, generator: Module, best: bool) -> Module:
        if best:
            if not self._best[1]:
                raise ValueError("best=True needs a monitor with keep_best=True, and one record")
            return exported(generator, self._best[1])
        with self._output(), (visit := Visit(self._sample)).opened():
            snapshot = visit.snapshot()
        return exported(generator, snapshot)


def _grid(quality: Quality, samples: Tensor) -> Tensor:
    images = quality._in_unit_range(samples[: _ROW**2]).nan_to_num().cpu()
    images = images[:, None] if images.ndim == 3 else images[:, : 3 if images.shape[1] > 2 else 1]
    images = functional.pad(images, (1, 1, 1, 1, 0, 0, 0, -len(images) % _ROW), value=1.0)
    return torch.cat([torch.cat([*row], 2) for row in images.split(_ROW)], 1)


def _scatter(quality: Quality, samples: Tensor) -> Tensor:
    """Real samples in grey and generated ones in orange, along the features' two widest axes."""
    real, generated = quality._real.rows[: len(samples)], quality._features(samples)
    columns = quality._shape.numel() if quality._shape.numel() <= 2 else real.shape[1]
    real, generated = (functional.pad(rows[:, :columns], (0, 1)) for rows in (real, generated))
    centre, axes = real.mean(0), torch.linalg.eigh(real.T.cov()).eigenvectors[:, -2:]
    reach = 1.2 * ((real - centre) @ axes).abs().max()
    canvas = torch.ones(3, _SIDE // 2, _SIDE // 2, device="cpu")
    for rows, colour in ((real, [0.7, 0.7, 0.7]), (generated, [0.9, 0.4, 0.0])):
        places = (((rows - centre) @ axes / reach).nan_to_num().clamp(-1, 1) + 1) / 2
        y, x = (places * (_SIDE // 2 - 1)).long().unbind(1)
        canvas[:, y, x] = torch.tensor(colour, device="cpu")[:, None]
    return functional.interpolate(canvas[None], _SIDE)[0]
