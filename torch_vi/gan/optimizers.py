"""The optimizer that a config describes."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import torch

from torch_vi import outputs
from torch_vi._utils import checks
from torch_vi._utils.storable import Storable, built_in
from torch_vi.constraints import Constraint, Penalty
from torch_vi.games.gan import DISCRIMINATOR, PLAYERS
from torch_vi.gan.baselines import BASELINES, TorchAdam
from torch_vi.gan.settings import Settings, check_section
from torch_vi.optim import (
    METHODS,
    AlternatingDescentAscent,
    ExtraAdam,
    ExtraGradient,
    GradientDescentAscent,
    Lookahead,
    Method,
    OperatorExtrapolation,
    OptimisticAdam,
    auto,
)
from torch_vi.optim.bases import BASES
from torch_vi.policies import Policy

Optimizer: TypeAlias = Method | TorchAdam

_KINDS: Mapping[str, type[Storable]] = {
    "constraint": Constraint,
    "penalty": Penalty,
    "policy": Policy,
}
# Any other takes the players in its own order, or carries points from one iteration to the next.
_LET_A_PLAYER_WAIT = (
    AlternatingDescentAscent,
    GradientDescentAscent,
    ExtraGradient,
    OperatorExtrapolation,
)
_OFF_WITH_NONE = ("lr_budget", "usual_fan_in", "multiplier_unit")
_RESERVED = {
    "output": "set ema, which is 0 for no average",
    "params": "the networks give them",
    "ema": "it is a key of its own",
}


def takes_turns(settings: Settings) -> bool:
    """Whether each player has calls of its own in an iteration."""
    if settings.method in BASELINES:
        return settings.method == "torch-adam-alternating"
    return issubclass(_method(settings), AlternatingDescentAscent)


def base_name(settings: Settings) -> str:
    usual = "auto" if settings.method == "auto" else "sgd"
    return "adam" if _is_adam(settings) else str(settings.optimizer.get("base") or usual)


def build(groups: list[dict[str, Any]], settings: Settings) -> Optimizer:
    """`groups` are the game's. They gain each player's options."""
    try:
        options = _options("optimizer", settings.optimizer)
        if options.get("base") == "adam" and _is_adam(settings):
            del options["base"]
        if settings.method == "auto":
            off = {"lookahead": None} if settings.optimizer.get("lookahead") is False else {}
            options = auto.with_defaults(
                options | off, [settings.generator, settings.discriminator]
            )
        if options.get("base") == "auto":
            groups[DISCRIMINATOR]["adversary"] = True
        else:  # a command may change the method of a config that names an edition
            options.pop("edition", None)
        for group, name in zip(groups, PLAYERS, strict=True):
            own = _options(name, getattr(settings, name))
            if "constraint" in group and (options | own).get("constraint"):
                raise ValueError("clip is the discriminator's constraint, and it can have only one")
            group |= _with_scaled_lr(name, own, options)
        if settings.critic_steps > 1:
            _check_critic_steps(settings)
            if takes_turns(settings):
                groups[DISCRIMINATOR]["steps"] = settings.critic_steps
        if settings.method in BASELINES:
            if "lookahead" in options:
                raise ValueError("torch's Adam has no Lookahead. Add optimizer.lookahead=null")
            return BASELINES[settings.method](groups, output=_output(settings), **options)
        opt: Method = _method(settings)(groups, output=_output(settings), **options)
    except (TypeError, ValueError, AssertionError, RuntimeError) as error:
        raise ValueError(f"in the optimizer's options for {settings.method}: {error}") from None
    return opt


def _output(settings: Settings) -> outputs.Output:
    if isinstance(settings.ema, str):
        return outputs.PowerAverage(width=settings.ema_width)
    return outputs.EMA(settings.ema)


def _method(settings: Settings) -> Any:
    """A script lets its two `AutoMinMax` take turns. Here one optimizer holds both, and does so."""
    return AlternatingDescentAscent if settings.method == "auto" else METHODS[settings.method]


def _is_adam(settings: Settings) -> bool:
    return settings.method in BASELINES or METHODS[settings.method] in (ExtraAdam, OptimisticAdam)


def _check_critic_steps(settings: Settings) -> None:
    if "steps" in settings.optimizer | settings.discriminator:
        raise ValueError("critic_steps and steps both set the discriminator's steps. Keep one")
    if settings.method in METHODS and not issubclass(METHODS[settings.method], _LET_A_PLAYER_WAIT):
        raise ValueError("its update does not let a player wait, so critic_steps must be 1")


def _with_scaled_lr(name: str, own: dict[str, Any], shared: Mapping[str, Any]) -> dict[str, Any]:
    if "lr_factor" not in own:
        return own
    factor = checks.non_negative(f"{name}.lr_factor", own.pop("lr_factor"))
    if "lr" in own:  # the more definite of the two, as when it is given on the command line
        return own
    if shared.get("lr") is None:
        raise ValueError(f"{name}.lr_factor multiplies optimizer.lr, so give that too")
    return {**own, "lr": factor * checks.non_negative("lr", shared["lr"])}


def _options(section: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """With objects in place of their descriptions."""
    options = {}
    for key, value in values.items():
        name = f"{section}.{key}"
        if key in _RESERVED:
            raise ValueError(f"{name} is not a config key: {_RESERVED[key]}")
        if (value is None and key not in _KINDS) or (key == "lookahead" and value is False):
            continue  # this is how a change takes an option out of a config
        if key == "lookahead":
            value = _object(name, Lookahead, {} if value is True else check_section(name, value))
        elif key in _OFF_WITH_NONE and value is False:
            value = None
        elif key in _KINDS and value is not None:
            fields = {"kind": value} if isinstance(value, str) else check_section(name, value)
            kinds = built_in(_KINDS[key])
            kind = checks.choice(f"{name}.kind", fields.pop("kind", None), kinds)
            value = _object(name, kinds[kind], fields)
        elif key == "base" and isinstance(value, str) and value not in BASES:
            value = _torch_class(name, value)
        elif key == "betas":
            value = BASES["adam"]["betas"][1](name, value)
        options[key] = value
    return options


def _object(name: str, kind: Any, fields: Mapping[str, Any]) -> Any:
    for key in fields:
        checks.choice(f"key of {name}", key, [field.name for field in dataclasses.fields(kind)])
    return kind(**fields)


def _torch_class(name: str, value: str) -> Any:
    classes = [f"torch.optim.{key}" for key in torch.optim.__all__ if re.match("[A-Z]", key)]
    checks.choice(name, value, (*BASES, *classes))
    return getattr(torch.optim, value.removeprefix("torch.optim."))
