"""A comparison's config: a training config, and the methods, step sizes and seeds to cross."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from torch_vi._utils import checks
from torch_vi.cli.config import nested
from torch_vi.gan.quality import distance_name, measure_names
from torch_vi.gan.settings import ALL_METHODS, Settings, check_section, check_seed

T = TypeVar("T")

KEYS = ("methods", "step_sizes", "seeds", "metric", "good_enough")

_THE_SAME_FOR_ALL = frozenset(
    {"data", "data_root", "image_size", "channels", "batch_size", "calls"}
    | {"features", "inception_weights", "samples", "device", "threads"}
    | {"cpu_seconds", "feature_network", "feature_size", "held_out", "labels"}
)
_MOST_IN_A_LIST = 1_000


@dataclass(frozen=True)
class Trial:
    """One run."""

    name: str
    step_size: float
    settings: Settings

    @property
    def path(self) -> Path:
        return Path(_slug(self.name), f"lr={self.step_size!r}", f"seed={self.settings.seed}")

    def __str__(self) -> str:
        return f"{self.name}, lr {self.step_size:g}, seed {self.settings.seed}"


@dataclass(frozen=True)
class Plan:
    """The trials go seed by seed, so that a comparison which is cut short has met every method."""

    shared: Settings
    trials: list[Trial]
    metric: str
    good_enough: float | None

    @property
    def budget(self) -> str:
        calls, seconds = f"{self.shared.calls:,} calls", self.shared.cpu_seconds
        return calls if seconds is None else f"{seconds:g} CPU seconds (at most {calls})"

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        common = {key: value for key, value in values.items() if key not in KEYS}
        shared = Settings.from_dict(common, other_keys=KEYS)
        _refuse_crossed(common)
        seeds = _distinct("seeds", values.get("seeds", [0, 1, 2]), check_seed)
        entries = _entries(values.get("methods"))
        trials = [
            trial
            for seed in seeds
            for name, entry in entries.items()
            for trial in _trials(name, entry, {**common, "seed": seed}, values.get("step_sizes"))
        ]
        metric = values.get("metric", distance_name(shared.features))
        return cls(
            shared,
            trials,
            checks.choice("metric", metric, measures(shared)),
            checks.optional(checks.finite)("good_enough", values.get("good_enough")),
        )


def measures(settings: Settings) -> list[str]:
    return measure_names(settings.features, has_held_out=settings.held_out is not None)


def _entries(methods: Any) -> dict[str, dict[str, Any]]:
    """Each method's own settings, by the name that it gets in the reports."""
    if isinstance(methods, list) and all(isinstance(method, str) for method in methods):
        _distinct("methods", methods, lambda _, name: checks.choice("method", name, ALL_METHODS))
        methods = dict.fromkeys(methods)
    if not isinstance(methods, dict) or not methods:
        raise ValueError(
            "a comparison needs methods: a list such as [extra-adam, torch-adam-alternating], or "
            "names of your choice with each one's settings under it"
        )
    folders: dict[str, str] = {}
    for name in map(str, methods):
        if not name.isprintable() or not _slug(name):
            raise ValueError(f"the method's name {name!r} must be one line, with a letter or digit")
        if (other := folders.setdefault(_slug(name), name)) != name:
            raise ValueError(f"the names {other!r} and {name!r} would share a folder. Change one")
    return {
        str(name): nested(check_section(f"methods.{name}", entry))
        for name, entry in methods.items()
    }


def _trials(
    name: str, entry: dict[str, Any], common: dict[str, Any], step_sizes: Any
) -> list[Trial]:
    try:
        _refuse_crossed(entry)
        if unequal := sorted(_THE_SAME_FOR_ALL & entry.keys()):
            raise ValueError(f"{unequal[0]} must be the same for all methods. Set it at the top")
        # A name that is a method's means that method. Any other may rely on a shared one.
        named = {"method": name} if name in ALL_METHODS or "method" not in common else {}
        values = _merged(common | named, entry)
        step_sizes = values.pop("step_sizes", step_sizes)
        return [
            Trial(name, lr, Settings.from_dict(_merged(values, {"optimizer": {"lr": lr}})))
            for lr in sorted(_distinct("step_sizes", step_sizes, checks.positive))
        ]
    except (ValueError, TypeError) as error:
        raise ValueError(f"in the method {name!r}: {error}") from None


def _refuse_crossed(values: Mapping[str, Any]) -> None:
    """These would defeat the grid, or be overwritten by it."""
    if "seed" in values:
        raise ValueError("a comparison takes seeds, such as seeds: [0, 1, 2], in place of seed")
    for section in ("optimizer", "generator", "discriminator"):
        if "lr" in check_section(section, values.get(section)):
            way_out = "step_sizes" if section == "optimizer" else f"{section}.lr_factor"
            raise ValueError(f"a comparison takes {way_out} in place of {section}.lr")


def _distinct(name: str, values: Any, check: Callable[[str, Any], T]) -> list[T]:
    if not isinstance(values, list) or not values:
        raise ValueError(f"{name} must be a list, as in {name}: [a, b, c], but is {values!r}")
    if len(values) > _MOST_IN_A_LIST:
        raise ValueError(f"{name} has {len(values):,} values, but its limit is {_MOST_IN_A_LIST:,}")
    checked = [check(name, value) for value in values]
    if len(set(checked)) < len(checked):
        raise ValueError(f"{name} holds a value twice: {values}")
    return checked


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A section gains the changed keys and keeps its others, unless it becomes another kind."""
    merged = {**base, **changes}
    for key in base.keys() & changes.keys():
        old, new = base[key], changes[key]
        are_sections = isinstance(old, dict) and isinstance(new, dict)
        if are_sections and new.get("kind", old.get("kind")) == old.get("kind"):
            merged[key] = _merged(old, new)
    return merged


def _slug(name: str) -> str:
    return re.sub(r"[^\w.]+", "-", name.lower())[:60].strip("-.")
