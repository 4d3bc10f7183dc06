"""What `opt.state` holds for each parameter, and how it is made to fit the weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_vi import outputs
from torch_vi.tensors import Number, at_least_single
from torch_vi.tensors.packing import is_dense
from torch_vi.tensors.sharded import is_sharded

State = dict[str, Any]

ANCHOR = "anchor"
"""The point at which the iteration began. It means something only while the phase is not 0."""
ANSWER = "answer"
"""The output's running mean of the iterates."""
MEAN_FIELD = "mean_field"
"""A method's running mean of F."""
ROTATED = ("rotated_avg", "rotated_avg_sq", "rotated_change_sq")
"""Adam's two moments, and the second one of F's change, in a preconditioner's coordinates."""
DISPLACEMENT = "displacement"
"""The sum of a parameter's own steps since Lookahead last pulled it back."""
OWED = "is_pull_due"
"""Whether Lookahead has yet to pull the parameter, which may be frozen when its time comes."""
PROJECTED_UNTIL = "projected_until"
"""Up to this step, the script is taken to clamp or mask the parameter after each."""

_MEANS = (ANSWER, MEAN_FIELD, DISPLACEMENT, *ROTATED)  # in half precision they would stall


class Layout(NamedTuple):
    """The entries of a parameter's state, but for those of its group's base."""

    slots: tuple[str, ...]
    """The method's vectors that start as zeros."""
    points: tuple[str, ...]
    """The method's vectors that start as copies of the weights, and outlive an iteration."""
    flags: tuple[str, ...]
    """The method's truth values, which start as False."""
    anchor: tuple[str, ...]
    """`ANCHOR`, if the method has one."""
    averages: tuple[str, ...]
    """The points that the output and Lookahead keep."""
    lookahead: Any
    """The `Lookahead` that pulls toward a stored point when an iteration ends, if there is one."""
    only_moves: bool
    """Whether the method uses each field for one move from where it was taken, and nothing else.
    Its fields then lack the weight decay, which the move adds while it has the weights at hand."""

    @property
    def outlives_iteration(self) -> bool:
        """Whether a stored point does, so that it could undo an edit between two iterations."""
        return bool(self.points or self.averages)

    @property
    def vectors(self) -> tuple[str, ...]:
        return (*self.slots, *self.points, *self.anchor, *self.averages)


@dataclass
class Progress:
    """How far the run has come. All parameters' states share one, under the key "progress".

    It holds numbers under fixed names and nothing else, because `torch.distributed.checkpoint`
    loads only the keys that a new optimizer already has.
    """

    memory: dict[str, Any]
    """The method's own running numbers."""
    output_memory: dict[str, float] = field(default_factory=outputs._new_memory)
    iteration: Number = 0
    """Finished iterations."""
    age: Number = 0
    """Finished iterations since the method's points were last set to the weights."""
    phase: int = 0
    """Calls used so far in this iteration."""
    anchored_group: int = -1
    """The one group that this iteration moves away from the anchor, or −1 if all may move."""
    operator_calls: Number = 0

    @classmethod
    def of(cls, entry: "Progress | Mapping[str, Any]") -> "Progress":
        """A state's entry, which is still plain data if it has just been loaded."""
        return entry if isinstance(entry, Progress) else cls.from_data(entry)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        values = {item.name: data[item.name] for item in fields(cls) if item.name in data}
        values |= {name: dict(data.get(name, {})) for name in ("memory", "output_memory")}
        return cls(**values)

    def is_same(self, entry: "Progress | Mapping[str, Any]") -> bool:
        return entry is self or Progress.of(entry).to_data() == self.to_data()

    def to_data(self) -> dict[str, Any]:
        """With Python's numbers in place of any that are on a device."""
        return {
            name: int(value)
            if not isinstance(value, dict)
            else {key: x.item() if isinstance(x, Tensor) else x for key, x in value.items()}
            for name, value in vars(self).items()
        }


def is_projected(state: State) -> bool:
    return bool(state["step"] < state.get(PROJECTED_UNTIL, 0))


def find_progress(states: Mapping[Any, Any]) -> Progress | None:
    for key, state in states.items():
        if isinstance(key, Tensor) and "progress" in state:
            return Progress.of(state["progress"])
    return None


def fit(state: State, parameter: Tensor, layout: Layout, progress: Progress) -> bool:
    """Complete a state that has its "step". Return whether the method's own part starts anew."""
    if "progress" not in state or not progress.is_same(state["progress"]):
        # Its points come from another moment or run, so they say nothing about these weights.
        for name in (*layout.points, *layout.anchor, *layout.averages):
            state.pop(name, None)
    state["progress"] = progress
    own = (*layout.slots, *layout.points)
    is_new = not all(keep(state, name, parameter) for name in own)
    if is_new:
        state.update({name: zeros(name, parameter) for name in layout.slots})
        state.update({name: copy(name, parameter) for name in layout.points})
    if is_new or "first_step" not in state:
        count = int(state["step"])
        state.update(dict.fromkeys(layout.flags, False), step=count, first_step=count)
    for name in layout.flags:
        state.setdefault(name, False)
    for name in (*layout.anchor, *layout.averages):
        if not keep(state, name, parameter):
            state[name] = copy(name, parameter)
    return is_new


def keep(state: State, name: str, parameter: Tensor) -> bool:
    """Whether a stored vector fits. If so, it takes the parameter's dtype, device and strides."""
    vector = state.get(name)
    if not isinstance(vector, Tensor) or vector.shape != parameter.shape:
        return False
    if (vector.is_meta and not parameter.is_meta) or is_sharded(vector) != is_sharded(parameter):
        return False
    has_strides = vector.stride() == parameter.stride() or not is_dense(parameter)
    dtype = _dtype(name, parameter)
    if vector.dtype != dtype or vector.device != parameter.device or not has_strides:
        state[name] = zeros(name, parameter).copy_(vector.detach())
    return True


def zeros(name: str, parameter: Tensor) -> Tensor:
    return torch.zeros_like(parameter, dtype=_dtype(name, parameter), requires_grad=False)


def copy(name: str, parameter: Tensor) -> Tensor:
    return zeros(name, parameter).copy_(parameter.detach())


def _dtype(name: str, parameter: Tensor) -> torch.dtype:
    return at_least_single(parameter) if name in _MEANS else parameter.dtype
