"""What an optimizer and the oracles inside its closure tell each other during one call.

They meet through a context variable, not through the closure's type, so that a sample is held
also when the user wraps an oracle in a closure of their own, or calls several.
"""

import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torch_vi._utils import private


class Call:
    """An evaluation of the operator that is under way."""

    __slots__ = ("_stale", "sample")

    def __init__(self, uncleared: Iterable[Tensor], sample: "Sample | None" = None) -> None:
        self.sample = sample
        parameters, gradients = [], []
        for parameter in uncleared:
            if (gradient := parameter.grad) is not None:
                parameters.append(parameter)
                gradients.append(gradient)
        self._stale = zip(parameters, gradients, private.versions(gradients), strict=True)

    def zero_stale_gradients(self) -> None:
        """Those that are left from before this call. What the call itself has added stays."""
        for parameter, gradient, version in self._stale:  # which is used up by that
            if parameter.grad is gradient and private.versions([gradient]) == [version]:
                parameter.grad = None

    def run(self, function: Callable[[], Any]) -> Any:
        token, had_gradients = current_call.set(self), torch.is_grad_enabled()
        try:
            torch.set_grad_enabled(True)  # `enable_grad` takes as long as a small move
            if self.sample is None:
                return function()
            with self.sample.held():
                return function()
        finally:
            torch.set_grad_enabled(had_gradients)
            current_call.reset(token)


current_call: ContextVar[Call | None] = ContextVar("torch_vi_call", default=None)


def accelerator_state(device: torch.device) -> Tensor:
    """The state of the device's generator, from which all that is drawn next follows.

    The dropout of cuDNN's RNNs has a state that cannot be read. torch seeds it anew from the
    generator whenever that is set, so the generator is set here too, and not only on a return.
    """
    module = torch.get_device_module(device)
    state: Tensor = module.get_rng_state(device)
    module.set_rng_state(state, device)
    return state


class RandomState:
    """A snapshot of torch's global generators, Python's, and NumPy's if it is in use."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        # Through the attribute, since NumPy imports it on first use, which may be in the closure.
        numpy_random = getattr(sys.modules.get("numpy"), "random", None)
        self._cpu = torch.get_rng_state()
        self._accelerators = {device: accelerator_state(device) for device in devices}
        self._python = random.getstate()
        self._numpy = numpy_random and numpy_random.get_state(legacy=False)

    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        for device, state in self._accelerators.items():
            torch.get_device_module(device).set_rng_state(state, device)
        random.setstate(self._python)
        if self._numpy:
            sys.modules["numpy.random"].set_state(self._numpy)


@contextmanager
def seeded_aside(seed: int = 0, device: torch.device | None = None) -> Iterator[None]:
    """What is drawn in this block follows from `seed`, and the run does not notice it.

    That holds for the CPU and for the current accelerator. A `device` of "cpu" spares the latter.
    """
    devices = []
    found = device or (torch.accelerator.is_available() and torch.accelerator.current_accelerator())
    if found and found.type != "cpu":
        devices.append(torch.device(found.type, torch.accelerator.current_device_index()))
    before = RandomState(devices)
    torch.default_generator.manual_seed(seed)  # `torch.manual_seed` would seed all other devices
    for each in devices:
        torch.get_device_module(each).manual_seed(seed)
    random.seed(seed)
    if numpy_random := getattr(sys.modules.get("numpy"), "random", None):
        numpy_random.seed(seed % 2**32)
    try:
        yield
    finally:
        before.restore()


class _Buffers:
    """A snapshot of modules' buffers, such as BatchNorm's statistics."""

    def __init__(self, modules: Iterable[nn.Module] = ()) -> None:
        self.modules: dict[nn.Module, list[tuple[str, Tensor, Tensor]]] = {}
        self.include(modules)

    def include(self, modules: Iterable[nn.Module]) -> None:
        for root in modules:
            for module in root.modules():
                if private.buffers(module) and module not in self.modules:
                    buffers = module.named_buffers(recurse=False)
                    self.modules[module] = [(name, b, b.detach().clone()) for name, b in buffers]

    @torch.no_grad()
    def restore(self) -> None:
        for module, buffers in self.modules.items():
            for name, buffer, value in buffers:
                private.buffers(module)[name] = buffer.copy_(value)  # it may have been replaced


class Sample:
    """One draw ξ of everything that makes a closure random, for several calls to share.

    The first call is recorded. Each later one starts from the same random state and buffers, is
    handed the same batches, and leaves no trace in either.
    """

    def __init__(self, parameters: Iterable[Tensor], modules: Iterable[nn.Module]) -> None:
        devices = {parameter.device for parameter in parameters}
        self._devices = [device for device in devices if device.type not in ("cpu", "meta")]
        self._modules = modules
        self._start: RandomState | None = None
        self._buffers = _Buffers()
        self._draws: list[tuple[Any, RandomState]] = []
        self._replay: Iterator[tuple[Any, RandomState]] | None = None

    @contextmanager
    def held(self) -> Iterator[None]:
        """Surrounds each call that is to see this sample."""
        if self._start is None:
            self._start = RandomState(self._devices)
            self._buffers.include(self._modules)
            yield
            return
        present = RandomState(self._devices), _Buffers(self._buffers.modules)
        self._start.restore()
        self._buffers.restore()
        self._replay = iter(self._draws)
        try:
            yield
        finally:
            for snapshot in present:
                snapshot.restore()

    def protect(self, modules: Iterable[nn.Module]) -> None:
        """Hold these modules' buffers too. Call it before they run."""
        if self._replay is None:
            self._buffers.include(modules)

    def batch(self, draw: Callable[[], Any]) -> Any:
        """A new batch in the first call, and the same again in later ones."""
        if self._replay is None:
            batch = draw()
            self._draws.append((copied(batch), RandomState(self._devices)))
            return batch
        recorded = next(self._replay, None)
        if recorded is None:
            raise RuntimeError(
                "the closure drew more batches than in the first call of this iteration, so the "
                "calls cannot share one sample. Draw the same number in every call"
            )
        batch, after_draw = recorded
        after_draw.restore()  # shuffling and augmentation used up random numbers in the first call
        return copied(batch)


def modules_of(modules: nn.Module | Iterable[nn.Module]) -> list[nn.Module]:
    found = [modules] if isinstance(modules, nn.Module) else list(modules)
    for module in found:
        if not isinstance(module, nn.Module):
            raise TypeError(f"modules must be torch.nn.Module objects, not {type(module).__name__}")
    return found


def copied(batch: Any) -> Any:
    """The closure may change its batch in place."""
    return private.map_tensors(Tensor.clone, batch)
