"""The base of the parts that remember something of earlier batches."""

from collections.abc import Callable
from typing import Self

from torch import Tensor, distributed

from torch_vi._utils import private
from torch_vi._utils.distributed import is_distributed
from torch_vi._utils.sampling import current_call


class Memory(private.StatefulModule):
    """Its state is its buffers, so `state_dict` saves it. All processes hold the same state."""

    def _hold(self) -> None:
        """Comes before a buffer changes, so that a method which repeats a sample can undo that."""
        if (call := current_call.get()) and call.sample:
            call.sample.protect([self])

    @staticmethod
    def _summed(values: Tensor, like: Tensor) -> Tensor:
        """Over all processes. Every one of them has to ask."""
        if is_distributed():
            distributed.all_reduce(values)
        return values.to(like)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Buffers follow a model to its device. In half precision, small changes would be lost."""

        def keeping_dtype(buffer: Tensor) -> Tensor:
            moved = fn(buffer)
            return moved if moved.dtype == buffer.dtype else buffer.to(moved.device)

        super()._apply(keeping_dtype, recurse)
        return self
