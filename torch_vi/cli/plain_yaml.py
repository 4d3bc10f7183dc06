"""YAML as people mean it.

PyYAML follows YAML 1.1, in which 2e-4 is text, 010 is eight, 1:30 is ninety, and the last of two
equal keys wins in silence.
"""

import re
from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import Any

from torch_vi._utils import checks

_MOST_VALUES = 100_000  # aliases can make a short file hold billions
_MOST_DIGITS = 200  # a much longer number does not even convert to a float

_TAG = "tag:yaml.org,2002:"
_SCALARS = {
    "null": r"~|null|Null|NULL|none|None|",
    "int": r"[-+]?[0-9][0-9_]*|0x[0-9a-fA-F]+",
    "float": r"[-+]?([0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)([eE][-+]?[0-9]+)?|[-+]?\.(inf|nan)",
}
# A line up to its value. Text from a web page has no-break spaces there.
_LEAD = re.compile(r"""^([^:#'"\r\n]*+:|[^\S\r\n]*+-?)[^\S\r\n]*""", re.MULTILINE)
_WIDE_SPACES = str.maketrans(dict.fromkeys("\u00a0\u2007\u2009\u202f", " "))


def parse(text: str, source: str) -> Any:
    yaml = _yaml()
    text = _LEAD.sub(lambda lead: lead[0].translate(_WIDE_SPACES), text)
    try:
        value = yaml.load(text, Loader=_loader())
        _check_size(value, source)
    except yaml.MarkedYAMLError as error:
        hint = ". Indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        raise ValueError(
            f"{source}, line {error.problem_mark.line + 1}: {error.problem}{hint}"
        ) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ValueError(f"{source}, line {line}: {error.reason}") from None
    except RecursionError:
        raise ValueError(f"{source} is nested too deeply to be a config") from None
    return value


def dump(values: Mapping[str, Any]) -> bytes:
    """Text that would read as something else, such as a folder named 2e4, is put in quotes."""
    yaml = _yaml()
    dumper: Any = type("ConfigDumper", (yaml.SafeDumper,), {})
    _add_scalars(dumper)
    text: bytes = yaml.dump(dict(values), Dumper=dumper, sort_keys=False, encoding="utf-8")
    return text


def _check_size(value: Any, source: str) -> None:
    pending = [value]
    for _ in range(_MOST_VALUES):
        if not pending:
            return
        if isinstance(item := pending.pop(), dict | list):
            pending += item.values() if isinstance(item, dict) else item
    raise ValueError(f"{source} holds more than {_MOST_VALUES:,} values, so it is not a config")


def _yaml() -> ModuleType:
    return checks.optional_module("yaml", extra="gan")


def _add_scalars(resolver: Any) -> None:
    for kind, pattern in _SCALARS.items():
        resolver.add_implicit_resolver(_TAG + kind, re.compile(f"^(?:{pattern})$"), None)


@cache
def _loader() -> Any:
    yaml = _yaml()

    def mapping(loader: Any, node: Any) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                problem = f"the key {key.value!r} appears twice. Keep one"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return loader.construct_mapping(node, deep=True)

    def whole(_: Any, node: Any) -> int:
        if len(node.value) > _MOST_DIGITS:
            problem = f"a number has more than {_MOST_DIGITS} digits. Make it smaller"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
        return int(node.value.replace("_", ""), 16 if node.value.startswith("0x") else 10)

    kept = {
        first: [(tag, form) for tag, form in forms if tag in (_TAG + "bool", _TAG + "merge")]
        for first, forms in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }
    loader: Any = type("ConfigLoader", (yaml.SafeLoader,), {"yaml_implicit_resolvers": kept})
    _add_scalars(loader)
    loader.add_constructor(_TAG + "int", whole)
    loader.add_constructor(_TAG + "map", mapping)
    return loader
