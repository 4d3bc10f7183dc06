"""The stored format of an optimizer's state: torch's layout, with nothing in it but plain data.

    state[i]               "step", a whole number, and one tensor for each slot
    param_groups[j]        the group's options, with its constraint, penalty and base as data
    param_groups[0]["run"] the format's version, the method's family, and the fields of `Run`

The run is inside a group because tools such as `torch.distributed.checkpoint` drop other keys.
Its memories are JSON, because those tools load only the keys that a new optimizer already has.
"""

import copy
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi._utils.storable import from_data, to_data
from torch_vi.optim import foreign
from torch_vi.optim.bases import Group, State
from torch_vi.optim.run import Run

VERSION = 1

StateDict = dict[str, Any]

_GROUP_SETTINGS = ("constraint", "penalty")
_RUN_SETTINGS = ("output", "policy", "lookahead")
_RUN_NUMBERS = ("check_finite", "iteration", "age", "phase", "operator_calls", "started_groups")
_RUN_MEMORIES = ("memory", "output_memory")


class Loaded(NamedTuple):
    """A state dict, checked against an optimizer and ready to replace its state."""

    groups: list[Group]
    states: dict[Tensor, State]
    run: Run


def encode(state_dict: StateDict, run: Run, family: str) -> StateDict:
    """Complete the state dict that torch made."""
    groups = [
        {
            **group,
            **{key: to_data(group[key]) for key in _GROUP_SETTINGS},
            "base": foreign.to_name(group["base"]),
        }
        for group in state_dict["param_groups"]
    ]
    groups[0]["run"] = {
        "version": VERSION,
        "family": family,
        **{key: to_data(getattr(run, key)) for key in _RUN_SETTINGS},
        **{key: getattr(run, key) for key in _RUN_NUMBERS},
        **{key: json.dumps(getattr(run, key)) for key in _RUN_MEMORIES},
    }
    return {**state_dict, "param_groups": groups}


def decode(
    state_dict: StateDict,
    present_groups: Sequence[Group],
    present_run: Run,
    family: str,
    new_state: Callable[[Tensor, Group, Run], dict[str, Any]],
) -> Loaded:
    """Read a state dict into new objects. Nothing of the optimizer changes, so errors are safe."""
    stored = _stored_run(state_dict, family)
    _check_sizes(state_dict["param_groups"], present_groups)
    run = replace(
        present_run,
        roster=None,  # it would keep the old state in memory
        **{key: from_data(stored[key], getattr(present_run, key)) for key in _RUN_SETTINGS},
        **{key: stored[key] for key in _RUN_NUMBERS},
        **{key: json.loads(stored[key]) for key in _RUN_MEMORIES},
    )
    groups: list[Group] = []
    states: dict[Tensor, State] = {}
    for saved, present in zip(state_dict["param_groups"], present_groups, strict=True):
        group = {key: value for key, value in saved.items() if key != "run"}
        group.update({key: from_data(saved[key], present[key]) for key in _GROUP_SETTINGS})
        groups.append(group)
        group["base"] = foreign.from_name(saved["base"], present["base"])
        for key, parameter in zip(saved["params"], present["params"], strict=True):
            states[parameter] = new_state(parameter, group, run)
            # torch.distributed.checkpoint leaves out the state of a frozen parameter.
            if parameter.requires_grad or state_dict["state"].get(key):
                _fill(states[parameter], state_dict["state"].get(key, {}), key, parameter)
    return Loaded(groups, states, run)


def _stored_run(state_dict: StateDict, family: str) -> dict[str, Any]:
    groups = state_dict.get("param_groups")
    if not groups or "state" not in state_dict or "run" not in groups[0]:
        raise ValueError(
            "this is not the state dict of a torch_vi optimizer. To go on from another "
            "optimizer's checkpoint, load the model's weights alone"
        )
    stored: dict[str, Any] = groups[0]["run"]
    checks.version("the state", stored["version"], VERSION)
    if stored["family"] != family:
        raise ValueError(
            f"the state was saved by the method {stored['family']!r}, but this optimizer is "
            f"{family!r}. To change methods, load the model's weights alone"
        )
    return stored


def _check_sizes(saved: Sequence[Group], present: Sequence[Group]) -> None:
    theirs, ours = ([len(group["params"]) for group in groups] for groups in (saved, present))
    if theirs != ours:
        raise ValueError(
            f"the state has groups of {theirs} parameters, but this optimizer has {ours}. "
            "Build it with the same groups, in the same order"
        )


@torch.no_grad()
def _fill(state: State, saved: State, key: Any, parameter: Tensor) -> None:
    """Copies in the parameter's layout. torch would share the tensors, and round the answer."""
    if not any(name.startswith(foreign.PREFIX) for name in saved):  # momentum was 0 until now
        for name in [name for name in state if name.startswith(foreign.PREFIX)]:
            del state[name]
    for name, slot in state.items():
        if name not in saved:
            raise ValueError(f"the state of parameter {key} is incomplete: it lacks {name!r}")
        if not isinstance(slot, Tensor):
            state[name] = copy.deepcopy(saved[name])
        elif saved[name].shape == slot.shape:
            slot.copy_(saved[name])
        else:
            raise ValueError(
                f"the state of parameter {key} has shape {tuple(saved[name].shape)}, but the "
                f"parameter has {tuple(parameter.shape)}. Is it the state of another model?"
            )
    state["step"] = int(state["step"])
    later = {name for name in saved.keys() - state.keys() if name.startswith(foreign.PREFIX)}
    state.update({name: copy.deepcopy(saved[name]) for name in later})
