"""The options of a parameter group: their names, defaults and checks."""

import difflib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias, TypedDict

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_vi import outputs
from torch_vi._utils import checks
from torch_vi._utils.checks import Check
from torch_vi.constraints import Constraint, Penalty
from torch_vi.optim.bases import BASES, editions, foreign
from torch_vi.optim.lookahead import Lookahead
from torch_vi.outputs import Output
from torch_vi.policies import Policy

Params: TypeAlias = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
Modules: TypeAlias = nn.Module | Iterable[nn.Module]
Declared: TypeAlias = Mapping[str, tuple[Any, Check]]
"""The default and the check of some options, by their names."""

_Values: TypeAlias = dict[str, Any]


class SharedOptions(TypedDict, total=False):
    """The keyword arguments that do not belong to a base. See `Method`."""

    maximize: bool
    constraint: Constraint | None
    penalty: Penalty | None
    decoupled_weight_decay: bool
    output: Literal["last", "average"] | Output
    policy: Policy | None
    lookahead: Lookahead | None
    half_steps: bool
    check_finite: bool
    compile: bool
    capturable: bool


class KernelOptions(SharedOptions, total=False):
    """With the keyword-only arguments of the Adam presets."""

    early_eps: bool
    fused: bool | None
    foreach: bool | None
    differentiable: bool


class AutoOptions(KernelOptions, total=False):
    """With those of the bases "soap" and "auto"."""

    edition: Literal[1, 2]
    weight_decay: float
    betas: tuple[float, float]
    eps: float
    max_side: int
    refresh_every: int
    whitening_rank: int
    warmup_steps: int
    lr_budget: float | None
    usual_fan_in: int | None
    critic_lr_factor: float
    critic_decay: float
    multiplier_damping: float
    multiplier_unit: float | None


class Options(AutoOptions, total=False):
    """The keyword arguments that every method takes. See `Method`."""

    base: Literal["sgd", "adam", "soap", "auto"] | type[Optimizer]
    base_kwargs: dict[str, Any]
    amsgrad: bool
    adversary: bool | Literal["critic", "multipliers"]


def _as_given(name: str, value: Any) -> Any:
    return value


def _base(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return checks.choice(name, value, BASES)
    if not foreign.is_optimizer_class(value) or hasattr(value, "extrapolation"):
        raise TypeError(
            f"{name} must be one of {[*BASES]}, or a one-step optimizer's class such as "
            f"torch.optim.RMSprop, with its arguments in base_kwargs. It is {value!r}"
        )
    return value


def _instance(kind: type, example: str) -> Check:
    def check(name: str, value: Any) -> Any:
        checks.instance(name, value, kind, example)
        return value

    return checks.optional(check)


COMMON: Declared = {
    "lr": (1e-3, checks.or_tensor(checks.non_negative)),
    "maximize": (False, checks.flag),
    "constraint": (None, _as_given),
    "penalty": (None, _as_given),
    "weight_decay": (0.0, checks.non_negative),
    "decoupled_weight_decay": (False, checks.flag),
    "base": ("sgd", _base),
    "capturable": (False, checks.flag),
}

SETTINGS: Declared = {
    "output": ("last", lambda _, value: outputs._resolve(value)),
    "policy": (None, _instance(Policy, "vi.policies.Monotone(lipschitz=1.0)")),
    "lookahead": (None, _instance(Lookahead, "vi.Lookahead(every=5)")),
    "half_steps": (False, checks.flag),
    "check_finite": (False, checks.flag),
    "compile": (False, checks.flag),
}
"""The options of the optimizer as a whole. Every group holds them, and all have to agree."""

SEED: Declared = {"seed": (0, partial(checks.count, minimum=0))}
"""For a method that draws. Its memory starts with the seed, and a resume takes it from there."""


def listed(params: Any) -> Any:
    """So that the groups can be read twice. torch refuses what is no collection of parameters."""
    return list(params) if isinstance(params, Iterator) else params


def resolve(given: _Values, defaults: _Values, declared: Declared) -> _Values:
    """Every option that a group has, checked: the `declared` ones, and those of its base."""
    base = _base("base", given.get("base", default_base := defaults.get("base", "sgd")))
    known = dict(declared)
    if base != default_base:
        defaults = _inherited(defaults, known)
    if base == "auto":
        given = given | {"edition": editions.chosen(given, defaults)}
        known |= editions.EDITIONS[given["edition"]].options
    elif isinstance(base, str):
        known |= BASES[base]
    else:
        theirs = _foreign_options(base, given, defaults)
        known |= {name: (value, _as_given) for name, value in theirs.items()}
        given = {**theirs, **given, "base_kwargs": theirs["base_kwargs"]}
    chosen = {**defaults, **given}
    return {
        name: check(name, chosen.get(name, default)) for name, (default, check) in known.items()
    }


def refuse_unknown(given: _Values, known: _Values, *, is_group: bool) -> None:
    """A group may carry a script's own keys, unless one is surely meant as an option."""
    for name in map(str, given.keys() - known.keys() - {"params"}):
        base = known["base"]
        if name == "base_kwargs":
            raise ValueError(
                f"base_kwargs is for a base that is a class. With base={base!r}, give options by "
                "name"
            )
        if base == "auto" and name in BASES[base]:
            raise ValueError(f"{name!r} has no meaning in edition {known['edition']}: leave it out")
        # A script's groups may have had keys such as "warmup_steps" before any base did.
        rivals = ["adam"] if is_group else BASES
        if owners := [key for key in rivals if name in BASES[key]]:
            raise ValueError(
                f"{name!r} has no meaning for steps in the direction of {base!r}, so leave it out. "
                f"Add base={owners[0]!r} only if you want that direction"
            )
        if name.startswith("_") or name == "name":
            continue
        if not is_group:
            raise ValueError(checks.unknown("option", name, known))
        if nearest := difflib.get_close_matches(name, known, n=1, cutoff=0.87):
            raise ValueError(
                f"unknown option {name!r}. Did you mean {nearest[0]!r}? If it is a key of your "
                f"own, name it {'_' + name!r}"
            )


def agreed(declared: Declared, groups: Sequence[_Values], defaults: _Values) -> _Values:
    """The checked value of each option of the optimizer as a whole."""
    settings = {}
    for name, (default, check) in declared.items():
        values = [check(name, group[name]) for group in groups if name in group]
        if any(value is not values[0] and value != values[0] for value in values):
            raise ValueError(
                f"{name!r} belongs to the optimizer as a whole, so all groups must have the same. "
                "Give it to the constructor, or set it in every group"
            )
        settings[name] = values[0] if values else check(name, defaults.get(name, default))
    return settings


def _inherited(defaults: _Values, common: Mapping[str, Any]) -> _Values:
    """For a group with a base of its own: not what the constructor's base merely filled in."""
    base = defaults.get("base", "sgd")
    decays = {name: COMMON[name] for name in ("weight_decay", "decoupled_weight_decay")}
    theirs = {**decays, **BASES[base]} if isinstance(base, str) else {}
    chosen = {name for name, (default, _) in theirs.items() if defaults.get(name) != default}
    kept = chosen | (common.keys() - decays.keys())
    return {name: value for name, value in defaults.items() if name in kept}


def _foreign_options(base: Any, given: _Values, defaults: _Values) -> _Values:
    """The class's options become the group's, under their own names, where schedulers find them."""
    accepted = foreign.arguments_of(base)
    arguments: _Values = {}
    for level in (defaults, given):
        nested = level.get("base_kwargs", {})
        checks.instance("base_kwargs", nested, dict, "{'momentum': 0.9}")
        arguments |= nested | {name: level[name] for name in accepted & level.keys()}
    options = foreign.options_of(base, arguments)
    for name in ("weight_decay", "decoupled_weight_decay"):
        if name not in options and {**defaults, **given}.get(name):
            raise ValueError(f"{base.__name__} has no option {name!r}: leave it out")
    return {**options, "base_kwargs": arguments}
