"""Tools that show an optimizer only a part of the model, or hide the parameters' shapes."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from torch_vi._utils import distributed, private
from torch_vi._utils.frames import callers
from torch_vi.optim._core import saving
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.loops import Loop
from torch_vi.optim._core.state import Layout
from torch_vi.optim.bases.roles import role_of

FLAT = (
    "the parameters of {name} have been flattened, as FSDP1 and DeepSpeed do. Its base needs their "
    "shapes, so it now takes other and worse steps, and may take a critic for multipliers. Use "
    "DDP, ZeroRedundancyOptimizer or FSDP2's fully_shard, or a method with base='adam'"
)
ONE_AT_A_TIME = (
    "parameters keep leaving the groups of {name} and coming back, as they do when DeepSpeed steps "
    "one group at a time. Each time, the points that it stores start anew, so this is not the "
    "published method, or its output forgets its past. Put all parameters into one group, or give "
    "each group an optimizer of its own"
)
_FRAMES = 12  # between a wrapper and us are the constructors of a method and its parents


def note_group(opt: Any, entry: dict[str, Any]) -> None:
    """For a group that has just been added. It names the role where the group is only a part.

    `ZeroRedundancyOptimizer` builds an optimizer on each process, for its share of each group.
    """
    opt._loop.has_had_matrices |= any(map(_is_matrix, entry["params"]))
    if distributed.is_distributed() and (wrapper := _sharding_wrapper(opt)) is not None:
        whole = wrapper.param_groups[: len(opt.param_groups)][-1]["params"]
        distributed.declare_replicas(whole, ())
        _store_groups_as_data(wrapper)
        if entry["base"] == "auto" and entry["adversary"] is True:
            entry["adversary"] = role_of(True, whole)


def check_groups(
    loop: Loop, groups: list[Group], states: Mapping[Any, Any], layout: Layout, name: str
) -> None:
    """For the groups as a step finds them, when they have changed."""
    parameters = [parameter for group in groups for parameter in group.parameters]
    is_marked = any(map(private.is_flattened, parameters))
    is_replaced = loop.has_had_matrices and not any(map(_is_matrix, parameters))
    if (is_marked or is_replaced) and any(group.base.reads_shapes for group in groups):
        loop.say_once(FLAT, name)

    earlier = set(loop.point.parameters) if loop.point else set(parameters)
    loop.comebacks += any(p not in earlier and p in states for p in parameters)
    counts_iterations = any(group.options["policy"] for group in groups)
    if loop.comebacks > 1 and (
        layout.points or layout.anchor or layout.averages or counts_iterations
    ):
        loop.say_once(ONE_AT_A_TIME, name)


def _is_matrix(parameter: Tensor) -> bool:
    return is_lazy(parameter) or parameter.ndim > 1


def _sharding_wrapper(opt: Optimizer) -> Optimizer | None:
    """The optimizer that is adding a share of its own group to this one, if there is one."""
    for frame in callers(_FRAMES):
        wrapper = frame.f_locals.get("self")
        if isinstance(wrapper, Optimizer) and wrapper is not opt and hasattr(wrapper, "world_size"):
            return wrapper
    return None


def _store_groups_as_data(wrapper: Any) -> None:
    """It saves its own copies of our groups, whose objects `torch.load` would refuse."""

    def encode(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
        return packed | {"param_groups": [*map(saving.encode_group, packed["param_groups"])]}

    def load_state_dict(state_dict: dict[str, Any]) -> None:
        groups = [*map(dict, state_dict["param_groups"])]
        for group, present in zip(groups, wrapper.param_groups, strict=False):
            saving.decode_group_(group, present)
        type(wrapper).load_state_dict(wrapper, state_dict | {"param_groups": groups})

    if "load_state_dict" not in vars(wrapper):
        wrapper.register_state_dict_post_hook(encode)
        wrapper.load_state_dict = load_state_dict  # after its hooks, it copies the groups again
