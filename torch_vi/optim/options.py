"""The options of a parameter group: their names, defaults and checks."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias, TypedDict

from torch import Tensor, nn

from torch_vi import _checks
from torch_vi._checks import Check
from torch_vi.constraints import Constraint, Penalty
from torch_vi.optim import run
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


class KernelOptions(SharedOptions, total=False):
    """With the keyword-only arguments of `torch.optim.Adam`."""

    fused: bool | None
    foreach: bool | None
    capturable: bool
    differentiable: bool


class Options(KernelOptions, total=False):
    """The keyword arguments that every method takes. See `Method`."""

    base: Literal["sgd", "adam"]
    weight_decay: float
    betas: tuple[float, float]
    eps: float
    amsgrad: bool


def _checked_by_prox(name: str, value: Any) -> Any:
    return value


COMMON: Mapping[str, tuple[Any, Check]] = {
    "lr": (1e-3, _checks.non_negative),
    "maximize": (False, _checks.flag),
    "constraint": (None, _checked_by_prox),
    "penalty": (None, _checked_by_prox),
    "weight_decay": (0.0, _checks.non_negative),
    "decoupled_weight_decay": (False, _checks.flag),
    "base": ("sgd", lambda name, value: _checks.choice(name, value, BASES)),
}

# What torch, its schedulers and loggers keep in a group.
_BOOKKEEPING = frozenset(
    {"params", "param_names", "name", "initial_lr", "max_lr", "min_lr", "swa_lr"}
    | {"base_momentum", "max_momentum"}
)


def resolve(given: Group, defaults: Group, own: Mapping[str, tuple[Any, Check]]) -> Group:
    """Every option of a group, checked. `own` are the method's options, as in `COMMON`."""
    base = _checks.choice("base", given.get("base", defaults.get("base", "sgd")), BASES)
    known = {**COMMON, **own, **BASES[base].options}
    for name in given.keys() - known.keys() - _BOOKKEEPING:
        if str(name).startswith("_"):  # the user's own notes
            continue
        if name in run.OPTIONS:
            raise ValueError(f"{name!r} belongs to the optimizer as a whole, not to one group")
        for other, candidate in BASES.items():
            if name in candidate.options:
                raise ValueError(
                    f"{name!r} is an option of base={other!r}, but the base is {base!r}. "
                    f"Add base={other!r}, or leave {name!r} out"
                )
        raise ValueError(_checks.unknown("option", name, (*known, *run.OPTIONS)))
    chosen = {**defaults, **given}
    return {
        name: check(name, chosen.get(name, default)) for name, (default, check) in known.items()
    }
