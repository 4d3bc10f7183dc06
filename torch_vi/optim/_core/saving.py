"""The stored format of an optimizer's state: torch's layout, with nothing in it but plain data.

    state[i]                "step", the stored vectors, and whatever else a script has put there
    state[i]["progress"]    the fields of `Progress`, the format's version, and the parameter's
                            sample, which shows after a resume whether the weights are the same
    param_groups[j]         the options, with constraints, outputs and the like as data
    param_groups[0]["run"]  the format's version, and the method's family

Tools such as `torch.distributed.checkpoint` drop any other key, and load only tensors of the
shapes that a new optimizer has. So a sample is always stored at its greatest length.

Format 3 only added the second edition of the base "auto", so format 2 is read as it is.
"""

import copy
from collections.abc import Container, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_vi._utils import checks
from torch_vi._utils.storable import Storable, from_data, to_data
from torch_vi.optim._core import migrations
from torch_vi.optim._core.edits import SAMPLE_SIZE
from torch_vi.optim._core.point import Point
from torch_vi.optim._core.state import DISPLACEMENT, ROTATED, Progress, State
from torch_vi.optim.bases import foreign
from torch_vi.tensors.sharded import is_sharded

VERSION = 3

StateDict = dict[str, Any]

_OBJECTS = ("constraint", "penalty", "output", "policy", "lookahead")
_SURE_VECTORS = (
    "exp_avg",
    "exp_avg_sq",
    *ROTATED,
    DISPLACEMENT,
    "anchor",
    "previous",
    "centre",
    "answer",
    "slow",
)
"""Entries that always have their parameter's shape. A script's own may have any."""


def check_version(version: int) -> None:
    checks.version("the state", version, VERSION)


def encode(packed: StateDict, z: Point | None, family: str) -> StateDict:
    """Complete the state dict that torch has made."""
    groups = [*map(encode_group, packed["param_groups"])]
    for group in groups:
        if group.get("base") == "auto" and group.get("edition") == 1:
            del group["edition"]  # as format 2 has it, whose keys a checkpointing tool then finds
        group["compile"] = False  # it depends on the machine, so loading leaves it as it is
    groups[0]["run"] = {"version": VERSION, "family": family}
    return {"state": encode_states(packed["state"], z), "param_groups": groups}


def encode_group(group: Mapping[str, Any]) -> dict[str, Any]:
    """A copy, with data in place of our objects."""
    data = {
        name: to_data(group[name]) for name in _OBJECTS if isinstance(group.get(name), Storable)
    }
    if "base" in group:
        data["base"] = foreign.to_name(group["base"])
    return {**group, **data}


def decode_group_(group: dict[str, Any], present: Mapping[str, Any]) -> None:
    """Undo `encode_group`. A class of the user's own is taken from the `present` group."""
    if isinstance(group.get("base"), dict):
        group["base"] = foreign.from_name(group["base"], present.get("base"))
    for name in _OBJECTS:
        if isinstance(group.get(name), dict):
            group[name] = from_data(group[name], present.get(name))


def encode_states(states: Mapping[Any, Any], z: Point | None) -> dict[Any, Any]:
    """Each process has a sample of its own shards, so those are not stored."""
    samples = z.edits.samples() if z and not z.is_sharded else {}
    encoded = dict(states)
    for key, state in states.items():
        if isinstance(state, dict) and isinstance(progress := state.get("progress"), Progress):
            data = _progress_data(progress, *samples.get(id(state), (None, 0)))
            encoded[key] = {**state, "progress": data}
            if isinstance(state.get("step"), Tensor):
                encoded[key]["step"] = int(state["step"])
    return encoded


def scratch_copy(states: Mapping[Any, Any], z: Point | None) -> dict[Any, Any]:
    """The parameters' states as if they had just been loaded, in tensors of their own."""
    encoded = encode_states(states, z).items()
    return {
        key: {name: v.clone() if isinstance(v, Tensor) else v for name, v in state.items()}
        for key, state in encoded
        if isinstance(key, Tensor)
    }


def _progress_data(progress: Progress, sample: Tensor | None, layout: int) -> dict[str, Any]:
    padded, size = torch.zeros(SAMPLE_SIZE, dtype=torch.float64, device="cpu"), 0
    if sample is not None:
        padded[: (size := len(sample))] = sample.cpu()
    own = {"version": VERSION, "sample": padded, "sample_size": size, "sample_layout": layout}
    return progress.to_data() | own


def decode(
    saved: StateDict, present: Sequence[dict[str, Any]], family: str, settings: Container[str]
) -> tuple[list[dict[str, Any]], dict[Any, Any]]:
    """The groups and the state, in new objects. Nothing else changes, so an error is safe."""
    if not saved.get("param_groups") or "state" not in saved:
        raise ValueError("this is not the state dict of an optimizer: it lacks its groups or state")
    _check_sizes(saved["param_groups"], present)
    groups = copy.deepcopy(list(saved["param_groups"]))
    states = {key: dict(s) if isinstance(s, dict) else s for key, s in saved["state"].items()}
    run = groups[0].pop("run", {})
    check_version(run.get("version", VERSION))
    if run.get("family", family) != family:
        raise ValueError(
            f"the state was saved by the method {run['family']!r}, but this optimizer is "
            f"{family!r}. To change methods, load the model's weights alone"
        )
    if run.get("version") == 1:
        migrations.from_state_dict(groups, states, run, settings)

    for group, ours in zip(groups, present, strict=True):
        if "base" in group:
            decode_group_(group, ours)
            if group["base"] == "auto":
                group.setdefault("edition", 1)
        else:
            migrations.from_torch(group, states, ours)
        group["compile"] = ours.get("compile", False)
    keys = (key for group in groups for key in group["params"])
    parameters = dict(zip(keys, (p for ours in present for p in ours["params"]), strict=True))
    return groups, {
        parameters.get(key, key): _copied(key, s, parameters[key]) if key in parameters else s
        for key, s in states.items()
    }


def _check_sizes(saved: Sequence[dict[str, Any]], present: Sequence[dict[str, Any]]) -> None:
    theirs, ours = ([len(group["params"]) for group in groups] for groups in (saved, present))
    if theirs != ours:
        raise ValueError(
            f"the state has groups of {theirs} parameters, but this optimizer has {ours}. "
            "Build it with the same groups, in the same order"
        )


def _copied(key: Any, saved: State, parameter: Tensor) -> State:
    """torch would share the tensors with their source, and round the answer to the weights'."""
    if isinstance(saved.get("progress"), dict):
        check_version(saved["progress"].get("version", VERSION))
    state = {}
    for name, value in saved.items():
        if not isinstance(value, Tensor):
            state[name] = copy.deepcopy(value)
        elif name == "step":
            state[name] = int(value)
        elif name in _SURE_VECTORS and not _fits(value, parameter):
            raise ValueError(
                f"the state of parameter {key} is a {type(value).__name__} of shape "
                f"{tuple(value.shape)}, but the parameter is a {type(parameter).__name__} of shape "
                f"{tuple(parameter.shape)}. Is it the state of another model?"
            )
        else:  # torch's optimizers keep their counts on the CPU
            device = parameter.device if value.ndim else value.device
            state[name] = value.detach().to(device, copy=True)
    return state


def _fits(vector: Tensor, parameter: Tensor) -> bool:
    if nn.parameter.is_lazy(parameter):
        return True
    return vector.shape == parameter.shape and is_sharded(vector) == is_sharded(parameter)
