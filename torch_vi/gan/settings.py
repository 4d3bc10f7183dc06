"""The settings of a training run: what a config file may hold."""

import dataclasses
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

from torch_vi._utils import checks
from torch_vi.adversarial.augmentation import CHANGES, check_changes
from torch_vi.adversarial.losses import LOSSES
from torch_vi.gan.baselines import BASELINES
from torch_vi.gan.features import FEATURES
from torch_vi.gan.models import check_model
from torch_vi.optim import METHODS
from torch_vi.outputs import _check_width

VERSION = 4
"""Each version only added keys and values, so an older config is read as it is."""

MAY_CHANGE = (
    *("calls", "log_every", "evaluate_every", "checkpoint_every", "threads", "device"),
    *("data", "data_root", "features", "inception_weights", "samples", "gap_steps"),
    *("cpu_seconds", "feature_network", "feature_size", "held_out", "labels"),
)
"""On a resume. The data and its labels may move, but their fingerprint has to stay."""

ALL_METHODS: Mapping[str, Any] = ChainMap[str, Any](METHODS, dict(BASELINES))
"""A view, so that it also has the methods that a user registers."""

TEXT_KEYS = (
    *("data", "data_root", "labels", "held_out"),
    *("model", "inception_weights", "feature_network"),
)
"""Their values are paths, whatever they look like."""

_COMMON_OPTIONS = ("optimizer.lr", "optimizer.betas", "optimizer.base", "optimizer.lookahead")


def _setting(default: Any, check: checks.Check) -> Any:
    """A setting whose default is None may also be given as None."""
    check = checks.optional(check) if default is None else check
    return field(default=default, metadata={"check": check})


def _one_of(default: str, choices: Iterable[str]) -> Any:
    return _setting(default, partial(checks.choice, choices=choices))


def _version(name: str, value: Any) -> int:
    checks.version("the config", checks.count(name, value), VERSION)
    return VERSION


def _count(name: str, value: Any, minimum: int = 1) -> int:
    """Also one that is written as 1e4."""
    is_whole = isinstance(value, float) and value.is_integer()
    return checks.count(name, int(value) if is_whole else value, minimum)


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise TypeError(f"{name} must be a name or a path, not {value!r}. Put it in quotes")
    return value


def _ema(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value != "power":
        raise ValueError(f"{name} must be a decay such as 0.998, or power, but is {value!r}")
    return value if isinstance(value, str) else checks.fraction(name, value, "[)")


def _changes(name: str, value: Any) -> list[str] | None:
    """true is all of them."""
    if isinstance(value, bool):
        return [*CHANGES] if value else None
    return check_changes(name, value) or None


def check_section(name: str, value: Any) -> dict[str, Any]:
    if value is None:  # a heading whose lines are all commented out
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise TypeError(f"{name} must hold keys with values, as in {name}.key=value, not {value!r}")
    return dict(value)


def check_seed(name: str, value: Any) -> int:
    if checks.count(name, value, minimum=0) >= 2**32:
        raise ValueError(f"{name} must be below 2**32, but is {value}")
    return int(value)


def with_labels_of(stored: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """The config for a resume. Before version 4, a folder's classes were always its subfolders."""
    by_folders = stored and stored.get("labels", "folders") == "folders"
    return {"labels": "folders", **values} if by_folders else dict(values)


_SECTION = {"check": check_section}


@dataclass(frozen=True)
class Settings:
    """docs/training.md describes each key. Stored configs rely on these defaults."""

    version: int = _setting(VERSION, _version)
    seed: int = _setting(0, check_seed)

    data: str = _setting("digits", _text)
    data_root: str | None = _setting(None, _text)
    image_size: int | None = _setting(None, _count)
    channels: int | None = _setting(None, _count)
    labels: str = _setting("auto", _text)
    flip: bool = _setting(False, checks.flag)
    batch_size: int = _setting(64, _count)

    model: str = _setting("mlp", check_model)
    latent_dim: int = _setting(32, _count)
    width: int = _setting(128, _count)
    model_options: dict[str, Any] = field(default_factory=dict, metadata=_SECTION)
    spectral_norm: bool = _setting(False, checks.flag)
    conditional: bool = _setting(False, checks.flag)

    loss: str = _one_of("non-saturating", LOSSES)
    clip: float | None = _setting(None, checks.positive)
    gradient_penalty: float = _setting(0.0, checks.non_negative)
    r1: float = _setting(0.0, checks.non_negative)
    r2: float = _setting(0.0, checks.non_negative)
    penalty_every: int = _setting(1, _count)
    finite_difference: float | None = _setting(None, checks.positive)
    lecam: float = _setting(0.0, checks.non_negative)
    reconstruction: float = _setting(0.0, checks.non_negative)
    augment: Sequence[str] | None = _setting(None, _changes)
    augment_probability: float | None = _setting(None, partial(checks.fraction, interval="[]"))
    augment_target: float | None = _setting(None, checks.fraction)
    augment_ramp: int = _setting(500_000, _count)

    method: str = _one_of("extra-adam", ALL_METHODS)
    optimizer: dict[str, Any] = field(default_factory=dict, metadata=_SECTION)
    generator: dict[str, Any] = field(default_factory=dict, metadata=_SECTION)
    discriminator: dict[str, Any] = field(default_factory=dict, metadata=_SECTION)
    critic_steps: int = _setting(1, _count)
    ema: float | str = _setting(0.998, _ema)
    ema_width: float = _setting(0.1, _check_width)
    calls: int = _setting(24_000, _count)
    cpu_seconds: float | None = _setting(None, checks.positive)

    features: str = _one_of("pixels", FEATURES)
    inception_weights: str | None = _setting(None, _text)
    feature_network: str = _setting("facebook/dinov2-small", _text)
    feature_size: int | None = _setting(None, _count)
    held_out: str | None = _setting(None, _text)
    samples: int = _setting(5_000, partial(_count, minimum=10))
    gap_steps: int = _setting(20, partial(_count, minimum=0))
    log_every: int = _setting(100, _count)
    evaluate_every: int = _setting(1_000, _count)
    checkpoint_every: int | None = _setting(None, _count)

    device: str = _setting("cpu", _text)
    precision: str = _one_of("float32", ("float32", "bf16"))
    threads: int | None = _setting(None, _count)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], *, other_keys: Iterable[str] = ()) -> Self:
        """`other_keys` are the caller's own, which a misspelt key may have meant."""
        rules = {setting.name: setting.metadata["check"] for setting in dataclasses.fields(cls)}
        rules["version"]("version", values.get("version", VERSION))  # it explains unknown keys
        for key in values:
            if (option := f"optimizer.{key}") in _COMMON_OPTIONS:
                raise ValueError(f"unknown config key {key!r}. Did you mean {option!r}?")
            if key not in rules:
                known = (*rules, *other_keys, *_COMMON_OPTIONS)
                raise ValueError(checks.unknown("config key", key, known))
        return cls(**{key: rules[key](key, value) for key, value in values.items()})

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def of_judge(self) -> dict[str, Any]:
        """What the measures depend on, besides `features` and `samples`."""
        keys = ["feature_network", "feature_size"] * (self.features == "pretrained") + ["held_out"]
        return {key: value for key in keys if (value := getattr(self, key)) is not None}

    def check_goes_on_from(self, stored: Mapping[str, Any]) -> None:
        """Raise `ValueError` unless these are the settings of the stored run."""
        before = self.from_dict(stored)
        for key, value in self.to_dict().items():
            if key == "optimizer" and "edition" not in before.optimizer:
                value.pop("edition", None)  # the stored state keeps the one that it began with
            if key not in MAY_CHANGE and value != getattr(before, key):
                raise ValueError(
                    f"{key} is {value!r}, but the run began with {getattr(before, key)!r}"
                )
