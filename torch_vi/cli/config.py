"""Reading and writing config files, and the key=value pairs that change them."""

import re
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from types import ModuleType
from typing import Any

from torch_vi import _checks

_MOST_BYTES = 2**20

# YAML 1.1, which PyYAML follows, takes 2e-4 for text, since it has no decimal point.
_EXPONENT_FORM = re.compile(r"^[-+]?(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9_]+)[eE][-+]?[0-9]+$")


def shipped() -> dict[str, Traversable]:
    """The configs that come with the package, by name."""
    try:
        folder = files("torch_vi.configs")
    except ModuleNotFoundError:  # a checkout that is not installed
        folder = Path(__file__).parents[2] / "configs"
    names = sorted(item.name for item in folder.iterdir() if item.name.endswith(".yaml"))
    return {name.removesuffix(".yaml"): folder / name for name in names}


def read(name: str, changes: Iterable[str] = ()) -> dict[str, Any]:
    """The values in a file or shipped config, with each `key=value` applied."""
    source = Path(name) if Path(name).is_file() else shipped().get(name)
    if source is None:
        raise FileNotFoundError(f"{name} is not a file, and is an {_unknown(name)}")
    with source.open("rb") as file:
        content = file.read(_MOST_BYTES + 1)
    if len(content) > _MOST_BYTES:
        raise ValueError(f"{name} is larger than {_MOST_BYTES:,} bytes, so it is not a config")
    values = _parse(content, name)
    if not isinstance(values, dict):
        found = "is empty" if values is None else f"holds a {type(values).__name__}"
        raise ValueError(f"{name} must hold lines of the form 'key: value', but {found}")
    for change in changes:
        _apply(change, values)
    return values


def to_yaml(values: Mapping[str, Any]) -> bytes:
    text: bytes = _yaml().safe_dump(dict(values), sort_keys=False, encoding="utf-8")
    return text


def _unknown(name: str) -> str:
    return _checks.unknown("shipped config", name, shipped())


def _apply(change: str, values: dict[str, Any]) -> None:
    key, equals, text = change.partition("=")
    if not equals or not key.strip() or not text.strip():
        raise ValueError(f"{change!r} is not of the form key=value, such as seed=1")
    *sections, name = key.strip().split(".")
    for section in sections:
        values = values.setdefault(section, {})
        if not isinstance(values, dict):
            raise ValueError(f"cannot set {key}: {section} is a single value, with no keys in it")
    values[name] = _parse(text.encode(errors="surrogateescape"), repr(change))


def _parse(content: bytes, source: str) -> Any:
    """PyYAML reads UTF-8, and with a byte-order mark also UTF-16."""
    yaml = _yaml()
    try:
        return yaml.load(content, Loader=_loader())
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1
        raise ValueError(f"{source}, line {line}: {error.problem}") from None
    except yaml.reader.ReaderError as error:
        raise ValueError(
            f"{source} is not UTF-8 text: {error.reason} at position {error.position}. "
            "Save it as UTF-8"
        ) from None
    except RecursionError:
        raise ValueError(f"{source} is nested too deeply to be a config") from None


def _yaml() -> ModuleType:
    return _checks.optional_module("yaml", extra="gan")


@cache
def _loader() -> Any:
    """PyYAML's safe loader, but it reads 2e-4 as a number and refuses a repeated key."""
    yaml = _yaml()

    def mapping(loader: Any, node: Any) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                problem = f"the key {key.value!r} appears twice. Keep one"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return loader.construct_mapping(node, deep=True)

    loader: Any = type("ConfigLoader", (yaml.SafeLoader,), {})
    loader.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT_FORM, list("-+.0123456789"))
    loader.add_constructor("tag:yaml.org,2002:map", mapping)
    return loader
