"""Checks of users' arguments. An error names the value and the rule that it breaks."""

import difflib
import importlib
import math
import numbers
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeAlias

from torch import Tensor

Check: TypeAlias = Callable[[str, Any], Any]
"""Takes an argument's name and value, and returns the value to keep."""


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def or_tensor(check: Check) -> Check:
    """A tensor passes the check too, but is kept, so that its owner can change it in place."""

    def checked(name: str, value: Any) -> Any:
        number = check(name, value)
        return value if isinstance(value, Tensor) else number

    return checked


def real(name: str, value: Any) -> float:
    """`value` as a Python float, which is what a state dict can store."""
    if type(value) is float:
        return value
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number or (isinstance(value, Tensor) and value.numel() == 1):
        return float(value)
    raise TypeError(f"{name} must be a number, not {value!r}")


def finite(name: str, value: Any) -> float:
    number = real(name, value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, but is {number}")
    return number


def non_negative(name: str, value: Any) -> float:
    number = real(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {number}")
    return number


def positive(name: str, value: Any) -> float:
    number = real(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be finite and positive, but is {number}")
    return number


def fraction(name: str, value: Any, interval: str = "()") -> float:
    """A number between 0 and 1. The brackets of `interval` say which ends are allowed."""
    number = real(name, value)
    left, right = interval[0], interval[1]
    is_closed_end = (number == 0 and left == "[") or (number == 1 and right == "]")
    if not (0 < number < 1 or is_closed_end):
        raise ValueError(f"{name} must lie in {left}0, 1{right}, but is {number}")
    return number


def count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, such as {example}, not {value!r}")


def choice(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(unknown(name, value, choices))
    return value


def unknown(name: str, value: Any, choices: Iterable[str]) -> str:
    """The message for a value that is not among `choices`, with the nearest one that is."""
    choices = sorted(choices)
    nearest = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"unknown {name} {value!r}.{hint} The choices are: {', '.join(choices)}"


def version(what: str, found: int, newest: int) -> None:
    if found > newest:
        raise ValueError(
            f"{what} has format version {found}, but this torch_vi reads up to version {newest}. "
            "Upgrade torch_vi"
        )


def optional_module(name: str, *, extra: str) -> ModuleType:
    """Import a module that needs an extra, or say how to install that extra."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error.name} is not installed. It comes with torch-vi's extra {extra!r}: "
            f'in the project\'s folder, run pip install ".[{extra}]"',
            name=error.name,
        ) from error
