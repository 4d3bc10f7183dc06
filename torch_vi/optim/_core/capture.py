"""`capturable=True`: iterations that a CUDA graph can replay.

A replay repeats the device's operations, and none of Python's. So every number that changes from
one iteration to the next has to live in a tensor that is written in place. A count moves there at
the end of its first iteration, which Python still tells apart from the others.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_vi.optim._core.state import Progress, State
from torch_vi.tensors import widest

_COUNTS = ("iteration", "age", "operator_calls")
WARM_UP = (
    "a CUDA graph cannot capture this iteration, since it sets up state that every replay would "
    "set up again. Take one whole iteration with the same parameters and options before the capture"
)
UNDONE_EDIT = (
    "the weights were written since the last step, and the points that this method stores would "
    "undo that. A CUDA graph cannot wait for the comparison that prevents it. Take one iteration "
    "between the write and the capture, or pass constraint= in place of a clamp"
)
UNSEEN_EDIT = (
    "the weights were written since the last step of {name}, and a CUDA graph cannot wait to see "
    "how. So the write counts as a small one, such as a clamp, and the output keeps its past. If "
    "other weights were loaded, take one iteration between that and the capture"
)


def is_under_way() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def check_warm_up(progress: Progress, why_not_capturable: str | None) -> None:
    """Before a step that is being captured."""
    if why_not_capturable:
        raise RuntimeError(
            f"a CUDA graph cannot capture this step, since {why_not_capturable}. Or capture the "
            "forward and backward passes only, and call step() outside the graph"
        )
    if not isinstance(progress.age, Tensor):
        raise RuntimeError(WARM_UP)


def check_step(groups: Sequence[dict[str, Any]], device: torch.device, *, is_whole: bool) -> None:
    """`is_whole` says that the graph will hold all phases of the iteration."""
    if not is_whole:
        raise RuntimeError(
            "a CUDA graph has to hold a whole iteration, and this step() is only a part of one. "
            "Give it a closure, or capture extrapolation() and then step()"
        )
    for group in groups:
        for value in (group["lr"], *group.get("betas", ())):
            if isinstance(value, Tensor) and value.device != device:
                raise RuntimeError(
                    f"a CUDA graph would not see a change of an option on {value.device}. Put "
                    "that tensor on the parameters' device, or give a number"
                )


class Counters:
    """The tensors that hold the running numbers of one optimizer."""

    def __init__(self, progress: Progress, parameter: Tensor) -> None:
        self._device, self._dtype = parameter.device, widest(parameter)
        self._homes = [
            {name: value for name, value in numbers.items() if self._is_home(value)}
            for numbers in _tables(progress)
        ]

    def settle(self, progress: Progress, states: Iterable[State]) -> None:
        """At the end of an iteration, put each number into its tensor."""
        for numbers, homes in zip(_tables(progress), self._homes, strict=True):
            for name, value in numbers.items():
                if value is homes.get(name) or not (name in _COUNTS or _is_real(value)):
                    continue
                if name not in homes:
                    homes[name] = self._new(0, self._dtype)
                numbers[name] = homes[name].fill_(value)
        for state in states:
            if not self._is_home(state["step"]) and state["step"] > state["first_step"]:
                state["step"] = self._new(state["step"], torch.float32)  # as torch's kernel wants

    def _is_home(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.device == self._device

    def _new(self, value: Any, dtype: torch.dtype) -> Tensor:
        if is_under_way():
            raise RuntimeError(WARM_UP)
        return torch.full((), float(value), dtype=dtype, device=self._device)


def _tables(progress: Progress) -> tuple[dict[str, Any], ...]:
    return vars(progress), progress.memory, progress.output_memory


def _is_real(value: Any) -> bool:
    return isinstance(value, float | Tensor)
