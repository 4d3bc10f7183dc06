"""Step sizes and weights: Python's numbers, or tensors that stay on their device.

A branch on such a tensor would wait for the device, so these functions take its place.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import repeat
from typing import Any, TypeAlias

import torch
from torch import Tensor

Number: TypeAlias = Any
"""A float, or with `capturable=True` perhaps a tensor of one entry."""


class PerGroup:
    """One number for each parameter group, such as `lr`, that calculates like a single number."""

    __slots__ = ("values",)

    def __init__(self, values: list[Number]) -> None:
        self.values = values

    def __add__(self, other: float) -> "PerGroup":
        return PerGroup([value + other for value in self.values])

    def __mul__(self, other: "Scalar") -> "PerGroup":
        return PerGroup([a * b for a, b in zip(self.values, each(other), strict=False)])

    def __rsub__(self, other: float) -> "PerGroup":
        return PerGroup([other - value for value in self.values])

    def __neg__(self) -> "PerGroup":
        return self * -1.0

    def inverse(self) -> "PerGroup":
        """1/value, but 0 for 0: a group that takes no steps counts for nothing."""
        return PerGroup([quotient(1.0, value) for value in self.values])

    __radd__ = __add__
    __rmul__ = __mul__


Scalar: TypeAlias = float | Tensor | PerGroup


def each(scalar: Scalar) -> Iterable[Number]:
    """The scalar's value for one group after another."""
    return scalar.values if isinstance(scalar, PerGroup) else repeat(scalar)


def of_group(scalar: Scalar, index: int) -> Number:
    return scalar.values[index] if isinstance(scalar, PerGroup) else scalar


def largest(scalar: Scalar) -> Number:
    if not isinstance(scalar, PerGroup):
        return scalar
    return reduce(lambda first, second: choose(first < second, second, first), scalar.values)


def has_values(tensor: Tensor) -> bool:
    """A meta or fake tensor has none."""
    return tensor.untyped_storage().device.type != "meta"


def read(numbers: Tensor) -> list[float]:
    """A vector's entries, after one wait for the device. A meta or fake tensor gives zeros."""
    return numbers.tolist() if has_values(numbers) else [0.0] * len(numbers)


def is_nonzero(number: Number) -> bool:
    """A tensor may be, and a count becomes a tensor only once it is."""
    return isinstance(number, Tensor) or number != 0


def choose(condition: bool | Tensor, first: Number, second: Number) -> Number:
    if isinstance(condition, Tensor):
        return torch.where(condition, first, second)
    return first if condition else second


def quotient(numerator: Number, denominator: Number) -> Number:
    """It is 0 where the denominator is."""
    is_zero = denominator == 0
    return choose(is_zero, 0.0, numerator / (denominator + is_zero))
