"""Noticing that a script has replaced, added or removed something that a `Point` refers to."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from operator import attrgetter, is_
from typing import Any, TypeAlias

from torch import Tensor

from torch_vi.optim._core.members import Members
from torch_vi.tensors.sharded import local

_OF_THE_BASE = ("base", "amsgrad", "adversary", "edition", "max_side", "whitening_rank")
_STRUCTURE = (
    "maximize",
    "constraint",
    "penalty",
    "decoupled_weight_decay",
    "capturable",
    *_OF_THE_BASE,
)
"""The group options that are not read anew in each step."""

_shape, _kind = attrgetter("shape"), attrgetter("dtype", "device")

_Found: TypeAlias = tuple[list[Any], list[Any]]
"""Objects that have to stay the same objects, and values that have to stay equal."""


class Marks:
    """How `param_groups` and `state` were. Call `note_states` once the states are attached.

    Attributes:
        written: the addresses of the memory that a step writes.
    """

    def __init__(self, groups: Sequence[dict[str, Any]], settings: Iterable[str]) -> None:
        self._options = (*_STRUCTURE, *settings)
        self._of_groups = self._mark_groups(groups)

    def note_states(self, groups: Sequence[Members], states: Mapping[Tensor, Any]) -> None:
        self._states = [state for group in groups for state in group.states.values()]
        self._trained = [group.parameters[i] for group in groups for i in group.states]
        self._with_memory = [p for p in self._trained if type(p.detach()) is Tensor]
        self._entries = {"progress", *(name for group in groups for name in group.vectors)}
        self._of_states = self._mark_states(states)
        self.note_addresses()

    def note_addresses(self) -> None:
        self._addresses = [*map(Tensor.data_ptr, self._with_memory)]
        self.written = set(self._addresses) - {0}

    def hold(self, groups: Sequence[dict[str, Any]], states: Mapping[Tensor, Any]) -> bool:
        """Whether all is as it was noted."""
        for (objects, values), (objects_before, values_before) in (
            (self._mark_groups(groups), self._of_groups),
            (self._mark_states(states), self._of_states),
        ):
            if values != values_before or not all(map(is_, objects, objects_before)):
                return False
        return self._addresses == [*map(Tensor.data_ptr, self._with_memory)]

    def _mark_groups(self, groups: Sequence[dict[str, Any]]) -> _Found:
        objects: list[Any] = []
        values: list[Any] = []
        for options in groups:
            objects += (options, *options["params"], *map(options.get, self._options))
            values += (len(objects), len(options), not options.get("momentum"))
        return objects, values

    def _mark_states(self, states: Mapping[Tensor, Any]) -> _Found:
        objects, trained = [states, *states, *states.values()], self._trained
        for name in self._entries:
            objects += map(dict.get, self._states, repeat(name))
        values = [len(objects), *map(len, self._states), *map(_shape, trained)]
        values += map(Tensor.stride, self._with_memory)
        if len(self._with_memory) < len(trained):  # a cast or a new shard has no new address here
            objects += map(local, trained)
            values += map(_kind, trained)
        return objects, values
