"""Calling a user's generator so that the run does not notice, and copying it for use."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

from torch_vi._utils import private
from torch_vi._utils.kernels import uncompiled
from torch_vi._utils.sampling import seeded_aside
from torch_vi.quality.reading import BATCH, data_of

Sample: TypeAlias = Callable[[int], Any]
Module = TypeVar("Module", bound=nn.Module)
Snapshot: TypeAlias = dict[tuple[nn.Module, str], Tensor]
"""Parameters and buffers, by the module that owns them and their name there."""

_RENEWING_BATCHES = 10


class Visit:
    """Gives each module that is called copies of its buffers, and renews BatchNorm's statistics."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._originals: dict[nn.Module, dict[str, Tensor]] = {}
        self._switches: dict[nn.Module, dict[str, Any]] = {}
        self._is_renewing = True

    @contextmanager
    def opened(self) -> Iterator[None]:
        """The random numbers in this block are always the same."""
        with (
            warnings.catch_warnings(),
            seeded_aside(),
            torch.no_grad(),
            uncompiled(),  # a compiled graph would miss the hooks
            register_module_forward_pre_hook(self._enter),
            register_module_forward_hook(self._leave, always_call=True),
        ):
            warnings.filterwarnings("ignore", ".*when there are global hooks")
            try:
                for _ in range(_RENEWING_BATCHES):
                    self._sample(BATCH)
                    if not any(self._originals.values()):
                        break
                self._is_renewing = False
                yield
            finally:
                for module, buffers in self._originals.items():
                    for name, buffer in buffers.items():
                        setattr(module, name, buffer)

    def samples(self, count: int) -> Tensor:
        parts = [data_of(self._sample(min(BATCH, count - i))) for i in range(0, count, BATCH)]
        return torch.cat(parts)

    def snapshot(self) -> Snapshot:
        return {
            (module, name): tensor.detach().to("cpu", copy=True)
            for module in self._originals
            for name, tensor in _own_tensors(module)
        }

    def _enter(self, called: nn.Module, _: Any) -> None:
        for module in () if called in self._originals else called.modules():
            if module not in self._originals:
                self._originals[module] = dict(module.named_buffers(recurse=False))
                for name, buffer in self._originals[module].items():
                    setattr(module, name, buffer.clone())
                if private.is_batch_norm(module):
                    module.reset_running_stats()
        if private.is_batch_norm(called):
            self._switches[called] = {"training": called.training, "momentum": called.momentum}
            called.training, called.momentum = self._is_renewing, None  # a plain mean of batches
        elif isinstance(called, nn.parallel.DistributedDataParallel):
            # After a pass without gradients, DDP would skip its next broadcast of the buffers.
            name = "require_forward_param_sync"
            self._switches[called] = {name: getattr(called, name)}

    def _leave(self, called: nn.Module, *_: Any) -> None:
        vars(called).update(self._switches.pop(called, {}))


def exported(generator: Module, snapshot: Snapshot) -> Module:
    if not any(module is owner for owner, _ in snapshot for module in generator.modules()):
        raise ValueError("the monitor's `sample` calls no part of this generator")
    # The weight that `weight_norm` and `spectral_norm` compute has a graph, which cannot be copied.
    attributes = (value for module in generator.modules() for value in vars(module).values())
    detached = {id(t): t.detach() for t in attributes if isinstance(t, Tensor) and not t.is_leaf}
    twin = copy.deepcopy(generator, detached)
    for module, its_twin in zip(generator.modules(), twin.modules(), strict=True):
        for name, tensor in _own_tensors(its_twin):
            tensor.detach().copy_(snapshot.get((module, name), tensor.detach()))
    return twin.eval()


def _own_tensors(module: nn.Module) -> list[tuple[str, Tensor]]:
    return [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
