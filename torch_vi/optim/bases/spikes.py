"""Keeps one huge gradient from spoiling the statistics that follow it."""

import math

import torch
from torch import Tensor

from torch_vi._utils import distributed
from torch_vi.optim._core.base import Bundle, GroupOptions
from torch_vi.optim._core.state import State
from torch_vi.optim.bases.chain import Transform
from torch_vi.optim.bases.directions import Directions
from torch_vi.tensors import at_least_single
from torch_vi.tensors.scalars import read

_LARGEST, _PEAK = "largest_norm", "peak_norm"
"""Of the gradients since the last survey, on the device, and of those before it."""

_HEADROOM = 10.0
_MEMORY = 0.97  # the share of the peak that outlasts a survey
_LIMIT = 1e15  # its square is far within float32


class ClipSpikes(Transform):
    """Limits the norm of a group's gradient to ten times its peak in the recent past.

    A clipped gradient raises that peak tenfold, so large gradients that recur soon count in full.
    The first parameter that has a gradient keeps the figures for all.
    """

    numbers = {_PEAK: 0.0}
    tensors = (_LARGEST,)

    def first_tensors(self, parameter: Tensor, options: GroupOptions) -> dict[str, Tensor]:
        dtype = at_least_single(parameter)
        return {_LARGEST: torch.zeros((), dtype=dtype, device=parameter.device)}

    def apply_(self, directions: Directions, bundle: Bundle) -> None:
        group, memory = bundle.group, directions.memory
        state = group.states[bundle.positions[0]]
        # On a CPU, `dot` takes a third of the time of `norm`, but BLAS counts in 32 bits.
        square = memory.dot(memory) if len(memory) < 2**31 else memory.norm().square()
        if sharded := group.shards.keys() & bundle.positions:
            distributed.add_up_(square, group.peers(min(sharded)))
        norm = square.sqrt_()
        state[_LARGEST].clamp_(min=norm)
        excess = norm.div_(_limit(state)).clamp_(min=1)
        if not memory.is_cpu or read(excess[None]) != [1]:  # a CPU can look without a wait
            memory.div_(excess)

    def measure(self, bundle: Bundle) -> list[Tensor]:
        return [state[_LARGEST] for state in bundle.states]

    def learn(self, bundle: Bundle, numbers: list[float]) -> None:
        for state, largest in zip(bundle.states, numbers, strict=True):
            if largest:
                state[_LARGEST].zero_()
            if 0 < largest < math.inf:
                state[_PEAK] = max(_MEMORY * state[_PEAK], min(largest, _limit(state)))


def _limit(state: State) -> float:
    return float(min(_HEADROOM * state[_PEAK] or _LIMIT, _LIMIT))
