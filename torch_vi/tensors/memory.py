"""Trading memory between tensors, where that is cheaper than a copy."""

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from torch_vi._utils import private
from torch_vi.tensors.packing import is_dense
from torch_vi.tensors.vector import Vector

ORDINARY = frozenset({Tensor, torch.nn.Parameter})
"""The types of tensor that have memory of their own, unlike sharded or fake ones."""

_LEAST_BYTES = 2**20  # below this, a copy is faster than the checks


def trade_(parameters: Vector, stored: Vector) -> Vector:
    """Exchange the values of those pairs that can trade memory. Return the rest of `stored`.

    On the CPU a copy takes almost half as long as Adam's kernel. The storages themselves trade,
    so whoever holds one sees the new values. Accelerators keep to copies, since captured graphs
    rely on addresses. If nothing was traded, the result is `stored` itself.
    """
    traded = None
    for index, part in enumerate(stored.parts):
        for position, point in part.items():
            if point.nbytes < _LEAST_BYTES or not private.can_trade():
                continue
            parameter = parameters.parts[index][position]
            if _owns(parameter, views=1) and _owns(point):  # one view samples a parameter for edits
                private.trade_memory_(parameter, point)
                increment_version(parameter)
                traded = traded or stored.only(())
                traded.parts[index][position] = point
    return stored if traded is None else stored.off(traded)


def _owns(tensor: Tensor, views: int = 0) -> bool:
    """Whether no further view, NumPy array, file or other process shares the tensor's memory."""
    if type(tensor) not in ORDINARY or not tensor.is_cpu:
        return False
    storage = tensor.untyped_storage()
    is_private = (
        private.count_views(tensor) <= views and storage.resizable() and not storage.is_shared()
    )
    return is_private and storage.nbytes() == tensor.nbytes and is_dense(tensor)
