"""The settings of a training run: what a config file may hold."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

from torch_vi import _checks
from torch_vi.games.gan import LOSSES
from torch_vi.gan.data import DATA_SETS
from torch_vi.gan.models import MODELS
from torch_vi.optim import METHODS

VERSION = 1


def _setting(default: Any, check: _checks.Check) -> Any:
    return field(default=default, metadata={"check": check})


def _one_of(default: str, choices: Mapping[str, Any]) -> Any:
    return _setting(default, partial(_checks.choice, choices=choices))


def _version(name: str, value: Any) -> int:
    if _checks.count(name, value) > VERSION:
        raise ValueError(
            f"the config has version {value}, but this torch_vi reads up to version {VERSION}. "
            "Upgrade torch_vi"
        )
    return VERSION


def _options(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must hold options, such as {name}.lr=1e-3, not {value!r}")
    return dict(value)


def check_seed(name: str, value: Any) -> int:
    if _checks.count(name, value, minimum=0) >= 2**32:
        raise ValueError(f"{name} must be below 2**32, but is {value}")
    return int(value)


@dataclass(frozen=True)
class Settings:
    """docs/commands.md describes each key. Stored configs rely on these defaults."""

    version: int = _setting(VERSION, _version)
    seed: int = _setting(0, check_seed)
    data: str = _one_of("digits", DATA_SETS)
    batch_size: int = _setting(64, _checks.count)
    model: str = _one_of("mlp", MODELS)
    latent_dim: int = _setting(32, _checks.count)
    width: int = _setting(128, _checks.count)
    loss: str = _one_of("non-saturating", LOSSES)
    method: str = _one_of("extra-adam", METHODS)
    optimizer: dict[str, Any] = field(default_factory=dict, metadata={"check": _options})
    ema: float = _setting(0.998, partial(_checks.fraction, interval="[)"))
    calls: int = _setting(24_000, _checks.count)
    log_every: int = _setting(100, _checks.count)
    evaluate_every: int = _setting(1_000, _checks.count)
    threads: int | None = _setting(None, _checks.optional(_checks.count))

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        checks = {setting.name: setting.metadata["check"] for setting in dataclasses.fields(cls)}
        checks["version"]("version", values.get("version", VERSION))  # it explains unknown keys
        for key in values:
            if key not in checks:
                common = ("optimizer.lr", "optimizer.betas", "optimizer.base")
                raise ValueError(_checks.unknown("config key", key, (*checks, *common)))
        return cls(**{key: checks[key](key, value) for key, value in values.items()})

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)
