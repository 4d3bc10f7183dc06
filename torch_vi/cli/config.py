"""Reading and writing config files, and the key=value pairs that change them."""

from collections.abc import Iterable, Mapping
from importlib.resources import as_file, files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from torch_vi._utils import checks
from torch_vi._utils.text import read_text
from torch_vi.cli import plain_yaml
from torch_vi.gan.files import CONFIG
from torch_vi.gan.settings import TEXT_KEYS

_MOST_BYTES = 2**20


def shipped(subfolder: str = "") -> dict[str, Traversable]:
    """The configs that come with the package, by name."""
    try:
        folder = files("torch_vi.configs")
    except ModuleNotFoundError:  # a checkout that is not installed
        folder = Path(__file__).parents[2] / "configs"
    if subfolder:  # since Python 3.12, an installed folder cannot be joined with ""
        folder = folder / subfolder
    names = sorted(item.name for item in folder.iterdir() if item.name.endswith(".yaml"))
    return {name.removesuffix(".yaml"): folder / name for name in names}


def read(name: str, changes: Iterable[str] = (), *, subfolder: str = "") -> dict[str, Any]:
    """The values in a file or shipped config, with each `key=value` applied."""
    names = shipped(subfolder)
    source = Path(name) if Path(name).is_file() else names.get(name)
    if source is None and (stored := Path(name, CONFIG)).is_file():
        raise FileNotFoundError(f"{name} is a run's folder. Its config is {stored}")
    if source is None:
        unknown = checks.unknown("shipped config", name, names)
        raise FileNotFoundError(f"{name} is not a file, and is an {unknown}")
    with as_file(source) as path:
        lines = read_text(path, most_bytes=_MOST_BYTES).lines
    written = plain_yaml.parse("".join(lines).removesuffix("\n"), name)
    if not isinstance(written, dict):
        found = "is empty" if written is None else f"holds a {type(written).__name__}"
        raise ValueError(f"{name} must hold lines of the form 'key: value', but {found}")
    values = nested(written)
    for change in changes:
        key, value = parse_change(change)
        section, last = _section_of(key, values)
        section[last] = value
    return values


def nested(written: Mapping[Any, Any]) -> dict[str, Any]:
    """With each key such as `optimizer.lr` moved into its section."""
    values = {str(key): value for key, value in written.items() if "." not in str(key)}
    for key in (str(key) for key in written if "." in str(key)):
        section, last = _section_of(key, values)
        if last in section:
            raise ValueError(f"the key {key!r} appears twice, once inside its section. Keep one")
        section[last] = written.get(key)
    return values


def parse_change(change: str) -> tuple[str, Any]:
    key, equals, text = change.partition("=")
    if not equals or not key.strip() or not text.strip():
        raise ValueError(f"{change!r} is not of the form key=value, such as seed=1")
    is_path = key.strip() in TEXT_KEYS and text != "null" and text[0] not in "'\""
    return key.strip(), text if is_path else plain_yaml.parse(text, repr(change))


def _section_of(key: str, values: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The mapping that a dotted key belongs in, and the key's last part."""
    *sections, last = key.split(".")
    for section in sections:
        inner = values.get(section)
        if inner is not None and not isinstance(inner, dict | bool):
            raise ValueError(f"cannot set {key}: {section} is a single value, with no keys in it")
        # A copy, since an alias in the file may have put one mapping in two places.
        values[section] = values = dict(inner) if isinstance(inner, dict) else {}
    return values, last
