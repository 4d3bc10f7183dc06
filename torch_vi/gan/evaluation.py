"""Looking at a run's averaged networks. It is done on copies, so the run never notices."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_vi._utils import private
from torch_vi._utils.sampling import seeded_aside
from torch_vi.constraints import Constraint
from torch_vi.gan import gap, health
from torch_vi.gan.data import Batches
from torch_vi.gan.quality import Judge
from torch_vi.gan.sampling import draw_inputs, generate, run_on
from torch_vi.gan.training import Training, twin_networks

_REFRESHING_BATCHES = 20
_SHOWN_IMAGES, _SHOWN_POINTS = 100, 2_500


class Evaluation(NamedTuple):
    quality: dict[str, float]
    gap_estimate: float | None
    real: Tensor
    generated: Tensor
    """Some samples to show."""


class Evaluator:
    def __init__(self, training: Training, judge: Judge) -> None:
        self.judge = judge
        self._training, self._settings = training, training.settings
        self._device = training.team.device
        data = training.data
        self._copies = twin_networks(
            self._settings, data.shape, len(training.classes), self._device
        )
        with seeded_aside(0, self._device):
            order = torch.randperm(len(data), device="cpu")
        shown = order[: _SHOWN_IMAGES if len(data.shape) == 3 else _SHOWN_POINTS]
        self._shown_inputs = self._inputs(max(2, len(shown)))
        if training.classes and data.labels is not None:  # a sample has its counterpart's class
            self._shown_inputs[1], order = data.labels[shown].sort(stable=True)
            shown = shown[order]
        self._real = data[shown]

    def averaged_generator(self) -> dict[str, Any]:
        """The weights that `torch-vi sample` uses."""
        with self._averaged():
            self._samples_to_show()  # finite weights can still overflow
            return self._copies.generator.state_dict()

    def __call__(self) -> Evaluation:
        with self._averaged():
            quality = self.judge(self._generate(self._inputs(self._settings.samples)))
            generated = self._samples_to_show()
            return Evaluation(quality, self._estimate_gap(), self._real, generated)

    @contextmanager
    def _averaged(self) -> Iterator[None]:
        with self._training.opt.output():
            for copy, network in zip(self._copies, self._training.networks, strict=True):
                copy.load_state_dict(network.state_dict())
                for name, buffer in network.named_buffers():  # also those that are not saved
                    copy.get_buffer(name).copy_(buffer)
        with seeded_aside(0, self._device):
            _refresh_buffers(self._copies.generator, self._noise())
            yield

    def _inputs(self, count: int, seed: int = 0) -> list[Tensor]:
        return draw_inputs(self._settings.latent_dim, self._training.classes, count, seed)

    def _generate(self, inputs: list[Tensor]) -> Iterator[Tensor]:
        return map(health.check_samples, generate(self._copies.generator, inputs))

    def _samples_to_show(self) -> Tensor:
        return torch.cat(list(self._generate(self._shown_inputs)))

    def _noise(self) -> Iterator[list[Tensor]]:
        size = self._settings.batch_size
        for number in range(_REFRESHING_BATCHES):
            noise = torch.randn(size, self._settings.latent_dim, device="cpu")
            yield [noise, *self._inputs(size, number)[1:]]

    def _estimate_gap(self) -> float | None:
        settings, run = self._settings, self._training
        if not settings.gap_steps:
            return None
        batches = Batches(
            run.data, settings.batch_size, seed=0, labelled=settings.conditional, flip=settings.flip
        )
        held = list(islice(batches, gap.TEST_BATCHES))
        _refresh_buffers(
            self._copies.discriminator, ([b] if isinstance(b, Tensor) else b for b in held)
        )
        self._copies.generator.train()
        # Losses before and after a response can be compared only in a game that stays the same.
        augment = run.game.stabilizers.augment
        probability = float(augment.probability) if augment else None
        fixed = replace(
            settings,
            penalty_every=1,
            lecam=0.0,
            reconstruction=0.0,
            augment_probability=probability,
            augment_target=None,
        )
        training, test = (run.new_game(fixed, self._copies, loader) for loader in (batches, held))
        return gap.estimate_gap(training, test, settings.gap_steps, self._constraints())

    def _constraints(self) -> list[Constraint | None]:
        return [group["constraint"] for group in self._training.opt.param_groups]


def _refresh_buffers(network: nn.Module, batches: Iterable[Sequence[Tensor]]) -> None:
    """The last iterate's BatchNorm statistics and spectral norms do not fit the average."""
    if any(True for _ in network.train().buffers()):
        for layer in network.modules():
            if private.is_batch_norm(layer):
                layer.reset_running_stats()
                layer.momentum = None  # a plain mean of the batches
        for batch in batches:
            run_on(network, *batch)
