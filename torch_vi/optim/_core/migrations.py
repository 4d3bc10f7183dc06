"""Reading states in other formats than today's: our format 1, torch's and Cooper's.

Format 1 kept the counters, the method's constants and the options of the whole optimizer together,
in `param_groups[0]["run"]` of a state dict and in a `Run` of a pickle. Every parameter had a state
from the start, and Adam's mean had the sign of `.grad` in a group that maximizes too.
"""

import json
from collections import defaultdict
from collections.abc import Container
from typing import Any

import torch

from torch_vi import outputs
from torch_vi._utils import draws
from torch_vi._utils.warning import warn
from torch_vi.optim._core import loops
from torch_vi.optim._core.state import Progress

_Values = dict[str, Any]

_WHOLE = ("output", "policy", "lookahead", "check_finite")
_KERNELS = ("fused", "foreach", "capturable", "differentiable")


class Run:
    """A pickle of format 1 names this class, as `torch_vi.optim.run.Run`."""


def from_state_dict(
    groups: list[_Values], states: dict[Any, Any], run: _Values, settings: Container[str]
) -> None:
    memories = {name: json.loads(run[name]) for name in ("memory", "output_memory")}
    _upgrade(groups, states, run | memories, settings)


def from_pickle(pickled: _Values, family: str, settings: Container[str]) -> _Values:
    run, groups = vars(pickled["_run"]), pickled["param_groups"]
    states = defaultdict(dict, pickled["state"])
    shared = _upgrade(groups, states, run | {"family": family}, settings)
    shared["compile"] = run["compile"]
    for group in groups:
        group.update(shared)
    defaults = pickled["defaults"] | shared
    own = {"modules": run["modules"], "version": 2}
    return {"defaults": defaults, "state": states, "param_groups": groups, **own}


def _upgrade(
    groups: list[_Values], states: dict[Any, Any], run: _Values, settings: Container[str]
) -> _Values:
    """Rewrite the groups and the states. Return the options of the optimizer as a whole."""
    old = run["memory"]
    shared = {name: run[name] for name in _WHOLE} | {k: v for k, v in old.items() if k in settings}
    progress = Progress(
        _memory({k: v for k, v in old.items() if k not in settings or k == "seed"}),
        outputs._new_memory() | run["output_memory"],
        **{name: run[name] for name in ("iteration", "age", "phase", "operator_calls")},
    )
    if run["family"] == "block-mirror-prox":
        weights = [group["probability"] for group in groups]
        progress.anchored_group = draws.weighted(old["seed"], "block", run["iteration"], weights)
    for index, group in enumerate(groups):
        group.update(shared, half_steps=False)
        has_started = index < run["started_groups"] or run["phase"]
        for position, key in enumerate(group["params"]):
            state = states.pop(key, None)
            if not (state and has_started):  # its points were still zeros
                continue
            states[key] = state = {**state, "first_step": 0, "progress": progress}
            if group["maximize"] and group["base"] == "adam":
                state["exp_avg"] = -state["exp_avg"]
            if "snapshot" in state:
                state["evaluated"] = bool(old["evaluated"]) and position in old["evaluated"][index]
    return shared


def _memory(old: _Values) -> _Values:
    """Format 2 has numbers where format 1 had lists."""
    new = {name: value for name, value in old.items() if isinstance(value, int | float)}
    new |= {f"total_step_{i}": total for i, total in enumerate(old.get("total_steps", ()))}
    if "estimates" in old:
        new["smoothness_estimate"], new["lipschitz_estimate"] = old["estimates"]
    if old.get("steady_lr"):
        new["steady_lr"] = hash(tuple(old["steady_lr"]))
    if old.get("evaluated"):
        new["trained"] = hash(tuple(map(tuple, old["trained"])))
    if "passed" in old:
        new["passed"] = sum(1 << index for index in set(old["passed"]))
    return new


def from_torch(group: _Values, states: dict[Any, Any], ours: _Values) -> None:
    """Rewrite a group of Adam, AdamW or SGD, or of Cooper's forms of those, and its states."""
    if ours["base"] == "auto":  # Adam's step size would not suit it, and its warm-up has to run
        if "initial_lr" in group:  # from which a scheduler would bring that step size back
            group["initial_lr"] = ours["lr"]
        group.update(ours, params=group["params"])
        for key in group["params"]:
            states.pop(key, None)
        return
    is_adam = ours["base"] == "adam" and group.keys() >= {"betas", "eps", "amsgrad"}
    is_sgd = ours["base"] is torch.optim.SGD and group.keys() >= {"momentum", "nesterov"}
    if not (is_adam or is_sgd):
        raise ValueError(
            "this is not the state dict of a torch_vi optimizer, nor of the optimizer that is this "
            f"one's base ({ours['base']!r}). Adam's and AdamW's load into a method with "
            "base='adam'. To go on from any other checkpoint, load the model's weights alone"
        )
    is_old_torch = is_adam and "foreach" in group and "decoupled_weight_decay" not in group
    if is_old_torch and group["weight_decay"] and not ours["decoupled_weight_decay"]:
        warn(loops.UNKNOWN_DECAY)
    # What the other optimizer has no word for stays as it is, and so does the choice of kernel.
    group.update({k: v for k, v in ours.items() if k not in group or k in _KERNELS})
    for state in filter(None, map(states.get, group["params"])):
        if (buffer := state.pop("momentum_buffer", None)) is not None:
            state.update(base_momentum_buffer=buffer, step=1)
