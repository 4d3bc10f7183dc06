"""What has to be known of a run on several processes. On one process, all of it does nothing."""

import gc
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import torch
from torch import Tensor, distributed, nn
from torch.utils.weak import WeakIdKeyDictionary

from torch_vi._utils import private

Peers: TypeAlias = tuple[Any, ...]
"""Process groups, which together reach all that have to agree. None is the default group."""

_replicas = WeakIdKeyDictionary()
"""For each parameter that has been asked about, a function that gives its `Peers`."""


def is_distributed() -> bool:
    is_running = distributed.is_available() and distributed.is_initialized()
    return is_running and distributed.get_world_size() > 1


def is_first_process() -> bool:
    return not is_distributed() or distributed.get_rank() == 0


def declare_replicas(parameters: Iterable[Tensor], peers: Peers) -> None:
    """Say which processes step these parameters alike, where DDP's wrapper does not tell."""
    for parameter in parameters:
        _replicas[parameter] = lambda: peers


def replicas_of(parameter: Tensor) -> Peers:
    """The processes that step copies of this parameter, from the same gradients."""
    if not is_distributed():
        return ()
    if parameter not in _replicas:
        # DDP leaves no mark on a parameter, and an optimizer is not shown its wrapper.
        for wrapper in gc.get_objects():
            is_ddp = issubclass(type(wrapper), nn.parallel.DistributedDataParallel)
            if is_ddp and hasattr(wrapper, "module"):  # its constructor may have raised
                for name, own in wrapper.module.named_parameters():
                    if name not in wrapper.parameters_to_ignore:
                        _replicas.setdefault(own, _peers_of(weakref.ref(wrapper)))
    peers: Peers = _replicas.setdefault(parameter, tuple)()
    return peers


def _peers_of(reference: Callable[[], Any]) -> Callable[[], Peers]:
    def peers() -> Peers:
        wrapper = reference()
        # Under `Join`, a process that has run out of data would never answer.
        return () if wrapper is None or private.is_under_join(wrapper) else (wrapper.process_group,)

    return peers


def add_up_(tensor: Tensor, peers: Peers) -> None:
    for group in peers:
        distributed.all_reduce(tensor, group=group)


def take_first_(tensor: Tensor, peers: Peers) -> None:
    """Give all the value that the first process has."""
    for group in peers:
        shared = tensor.contiguous()
        distributed.broadcast(shared, group=group, group_src=0)
        tensor.copy_(shared)


def is_fully_sharded(module: Any) -> bool:
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return fsdp is not None and isinstance(module, fsdp.FSDPModule)


def drop_gathered_weights() -> None:
    """After a forward pass with no backward, FSDP2 keeps its whole weights for the next one."""
    if "torch.distributed.fsdp" in sys.modules:
        for module in filter(is_fully_sharded, private.modules_with_distributed_state()):
            module.reshard()


class LossAverager:
    """Averages a loss over the processes, if a data-parallel module has averaged its gradient."""

    def __init__(self) -> None:
        self._groups: list[Any] = []

    @contextmanager
    def watching(self) -> Iterator[None]:
        if not is_distributed():
            yield
            return
        with nn.modules.module.register_module_forward_pre_hook(self._note):
            yield

    def __call__(self, loss: Any) -> float:
        if hasattr(loss, "full_tensor"):
            return float(loss.detach().full_tensor())
        if self._groups:
            loss = torch.as_tensor(loss, device=getattr(loss, "device", None)).detach().clone()
            distributed.all_reduce(loss, group=self._groups[0])
            loss /= distributed.get_world_size(self._groups[0])
        return float(loss.detach() if isinstance(loss, torch.Tensor) else loss)

    def _note(self, module: nn.Module, _: Any) -> None:
        if isinstance(module, nn.parallel.DistributedDataParallel):
            self._groups.append(module.process_group)
        elif is_fully_sharded(module):
            self._groups.append(None)  # all processes
