"""The options of a parameter group: their names, defaults and checks."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias, TypedDict

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_vi._utils import checks
from torch_vi._utils.checks import Check
from torch_vi.constraints import Constraint, Penalty
from torch_vi.optim import foreign, run
from torch_vi.optim.bases import BASES, Group
from torch_vi.optim.lookahead import Lookahead
from torch_vi.outputs import Output
from torch_vi.policies import Policy

Params: TypeAlias = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
Modules: TypeAlias = nn.Module | Iterable[nn.Module]


class SharedOptions(TypedDict, total=False):
    """The keyword arguments that do not belong to a base. See `Method`."""

    maximize: bool
    constraint: Constraint | None
    penalty: Penalty | None
    decoupled_weight_decay: bool
    output: Literal["last", "average"] | Output
    policy: Policy | None
    lookahead: Lookahead | None
    check_finite: bool
    compile: bool


class KernelOptions(SharedOptions, total=False):
    """With the keyword-only arguments of the Adam presets."""

    early_eps: bool
    fused: bool | None
    foreach: bool | None
    capturable: bool
    differentiable: bool


class Options(KernelOptions, total=False):
    """The keyword arguments that every method takes. See `Method`."""

    base: Literal["sgd", "adam"] | type[Optimizer]
    base_kwargs: dict[str, Any]
    weight_decay: float
    betas: tuple[float, float]
    eps: float
    amsgrad: bool


def _as_given(name: str, value: Any) -> Any:
    return value


def _base(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return checks.choice(name, value, BASES)
    if not foreign.is_optimizer_class(value) or hasattr(value, "extrapolation"):
        raise TypeError(
            f"{name} must be 'sgd', 'adam', or a one-step optimizer's class such as "
            f"torch.optim.RMSprop, with its arguments in base_kwargs. It is {value!r}"
        )
    return value


COMMON: Mapping[str, tuple[Any, Check]] = {
    "lr": (1e-3, checks.non_negative),
    "maximize": (False, checks.flag),
    "constraint": (None, _as_given),
    "penalty": (None, _as_given),
    "weight_decay": (0.0, checks.non_negative),
    "decoupled_weight_decay": (False, checks.flag),
    "base": ("sgd", _base),
}

# What torch, its schedulers and loggers keep in a group.
_BOOKKEEPING = frozenset(
    {"params", "param_names", "name", "initial_lr", "max_lr", "min_lr", "swa_lr"}
    | {"base_momentum", "max_momentum"}
)


def resolve(given: Group, defaults: Group, own: Mapping[str, tuple[Any, Check]]) -> Group:
    """Every option of a group, checked. `own` are the method's options, as in `COMMON`."""
    base = _base("base", given.get("base", default_base := defaults.get("base", "sgd")))
    known = {**COMMON, **own}
    if base != default_base:
        defaults = _inherited(defaults, known)
    if isinstance(base, str):
        known |= BASES[base].options
    else:
        theirs = _foreign_options(base, given, defaults)
        known |= {name: (value, _as_given) for name, value in theirs.items()}
        given = {**theirs, **given, "base_kwargs": theirs["base_kwargs"]}
    for name in given.keys() - known.keys() - _BOOKKEEPING:
        if not str(name).startswith("_"):  # the user's own notes
            raise ValueError(_misplaced(name, base, known))
    chosen = {**defaults, **given}
    return {
        name: check(name, chosen.get(name, default)) for name, (default, check) in known.items()
    }


def _inherited(defaults: Group, common: Mapping[str, Any]) -> Group:
    """For a group with a base of its own: not what the constructor's base merely filled in."""
    base = defaults.get("base", "sgd")
    decays = {name: COMMON[name] for name in ("weight_decay", "decoupled_weight_decay")}
    theirs = {**decays, **BASES[base].options} if isinstance(base, str) else {}
    chosen = {name for name, (default, _) in theirs.items() if defaults.get(name) != default}
    kept = chosen | (common.keys() - decays.keys())
    return {name: value for name, value in defaults.items() if name in kept}


def _foreign_options(base: Any, given: Group, defaults: Group) -> Group:
    """The class's options become the group's, under their own names, where schedulers find them."""
    accepted = foreign.arguments_of(base)
    arguments: Group = {}
    for level in (defaults, given):
        nested = level.get("base_kwargs", {})
        checks.instance("base_kwargs", nested, dict, "{'momentum': 0.9}")
        arguments |= nested | {name: level[name] for name in accepted & level.keys()}
    options = foreign.options_of(base, arguments)
    for name in ("weight_decay", "decoupled_weight_decay"):
        if name not in options and {**defaults, **given}.get(name):
            raise ValueError(f"{base.__name__} has no option {name!r}: leave it out")
    return {**options, "base_kwargs": arguments}


def _misplaced(name: str, base: Any, known: Iterable[str]) -> str:
    if name in run.OPTIONS:
        return f"{name!r} belongs to the optimizer as a whole, not to one group"
    if name == "base_kwargs":
        return (
            f"base_kwargs is for a base that is a class. With base={base!r}, give options by name"
        )
    if name in BASES["adam"].options:
        return f"{name!r} is no option of the base {base!r}. Add base='adam', or leave {name!r} out"
    return checks.unknown("option", name, (*known, *run.OPTIONS))
