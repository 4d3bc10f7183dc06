"""Combinations of a method and an option that would give a wrong step, refused at construction."""

from collections.abc import Mapping
from enum import Enum

from torch_vi.constraints.geometry import EUCLIDEAN
from torch_vi.optim.player import Player
from torch_vi.optim.run import Run
from torch_vi.outputs import Best


class Feature(Enum):
    """An option that not every method can take: what it is called, and the way out."""

    BASE = "a base other than 'sgd'", "Leave base out"
    ENTROPY = "the entropy geometry", "Use the Euclidean geometry"
    DECOUPLED_DECAY = "decoupled weight decay", "Leave decoupled_weight_decay out"
    POLICY = "a policy", "Leave policy out"
    BEST = "vi.outputs.Best", "Use output='last' or 'average'"


OWN_STEPS = {Feature.POLICY: "it sets its own step sizes"}
MAY_REST = {Feature.BEST: "its iterate can stand still away from a solution"}
ADAPTIVE = OWN_STEPS | {
    Feature.BASE: "its step size comes from differences of F itself",
    Feature.DECOUPLED_DECAY: "its step size allows only for what is part of F",
}


def check_run(method: type, refused: Mapping[Feature, str], run: Run) -> None:
    used = {Feature.POLICY: run.policy is not None, Feature.BEST: isinstance(run.output, Best)}
    _check(method, refused, used)
    owner = run.policy and run.policy._method
    if owner and owner not in (ancestor.__name__ for ancestor in method.__mro__):
        raise ValueError(
            f"{type(run.policy).__name__} comes from a theorem about {owner}, and does not hold "
            f"for {method.__name__}. Use {owner}, or another policy"
        )


def check_group(method: type, refused: Mapping[Feature, str], player: Player) -> None:
    used = {
        Feature.BASE: player.group["base"] != "sgd",
        Feature.ENTROPY: player.prox.geometry is not EUCLIDEAN,
        Feature.DECOUPLED_DECAY: player.group["decoupled_weight_decay"],
    }
    _check(method, refused, used)
    if used[Feature.DECOUPLED_DECAY] and used[Feature.ENTROPY]:
        raise ValueError("decoupled weight decay needs the Euclidean geometry: leave it out")


def _check(method: type, refused: Mapping[Feature, str], used: Mapping[Feature, bool]) -> None:
    for feature, reason in refused.items():
        if used.get(feature):
            name, way_out = feature.value
            raise ValueError(f"{method.__name__} cannot take {name}: {reason}. {way_out}")
