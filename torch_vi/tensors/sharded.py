"""Parameters that are spread over several processes, as those of FSDP2 are.

A step works on this process's shard. Only what couples the shards asks for the whole tensor.
"""

import sys
from typing import Any

import torch
from torch import Tensor


def is_sharded(tensor: Any) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # without it there is no such tensor
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Any:
    if not is_sharded(tensor):
        return tensor
    with torch.no_grad():  # then it is the shard itself, and no new view of it
        return tensor.to_local()


class Shard:
    """The way from this process's part of a sharded parameter to whole tensors, and back."""

    def __init__(self, parameter: Any) -> None:
        self._parameter = parameter
        self._mesh, self._placements = parameter.device_mesh, parameter.placements

    @property
    def splits_rows(self) -> bool:
        """Whether the last dimension is divided among the processes."""
        last = self._parameter.ndim - 1
        return any(getattr(placement, "dim", None) in (last, -1) for placement in self._placements)

    @property
    def process_groups(self) -> tuple[Any, ...]:
        return tuple(self._mesh.get_all_groups())

    def of_gradient(self, gradient: Any) -> Tensor:
        """The shard of a gradient, which may still be a partial sum."""
        shard: Tensor = local(gradient.redistribute(self._mesh, self._placements))
        return shard

    def spread(self, shard: Tensor) -> Any:
        """A sharded tensor around this process's `shard`, in the same memory."""
        shape, stride = self._parameter.shape, self._parameter.stride()
        kind = sys.modules["torch.distributed.tensor"].DTensor
        return kind.from_local(shard, self._mesh, self._placements, shape=shape, stride=stride)

    def gather(self, shard: Tensor) -> Tensor:
        """The whole tensor. Every process has to ask."""
        whole: Tensor = self.spread(shard.contiguous()).full_tensor()
        return whole

    def cut(self, whole: Tensor) -> Tensor:
        """This process's part of a tensor that all have."""
        module = sys.modules["torch.distributed.tensor"]
        everywhere = [module.Replicate()] * len(self._placements)
        return self.of_gradient(module.DTensor.from_local(whole, self._mesh, everywhere))
