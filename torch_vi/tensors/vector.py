"""A point or a direction in the space of all parameters, with the arithmetic that methods use."""

from collections.abc import Callable, Container, Iterator
from operator import attrgetter
from typing import Self, TypeAlias

import torch
from torch import Tensor

from torch_vi.tensors import foreach
from torch_vi.tensors.packing import Flat, alike, cast
from torch_vi.tensors.precision import at_least_single
from torch_vi.tensors.scalars import Number, Scalar, of_group

Part: TypeAlias = dict[int, Tensor]
"""One parameter group's tensors, by their position in the group."""


class Vector:
    """One tensor for each parameter, by group.

    A parameter may be absent, as it is from a field when it got no gradient. An in-place operation
    leaves alone what either side lacks, and a sum counts what is absent as zero.
    """

    __slots__ = ("parts",)

    def __init__(self, parts: list[Part]) -> None:
        self.parts = parts

    def __bool__(self) -> bool:
        return any(self.parts)

    def __iter__(self) -> Iterator[Tensor]:
        for part in self.parts:
            yield from part.values()

    def on(self, other: "Vector") -> "Vector":
        """The tensors of the parameters that `other` has too."""
        parts = []
        for index, mine in enumerate(self.parts):
            theirs = other.parts[index]
            is_whole = mine.keys() == theirs.keys()
            parts.append(mine.copy() if is_whole else {i: mine[i] for i in theirs if i in mine})
        return Vector(parts)

    def off(self, other: "Vector") -> "Vector":
        """The tensors of the parameters that `other` lacks."""
        parts = []
        for index, mine in enumerate(self.parts):
            theirs = other.parts[index]
            parts.append({i: mine[i] for i in mine if i not in theirs} if theirs else mine.copy())
        return Vector(parts)

    def unshared(self, other: "Vector") -> "Vector":
        """The tensors of the parameters that only one side has."""
        pairs = zip(self.off(other).parts, other.off(self).parts, strict=True)
        return Vector([mine | theirs for mine, theirs in pairs])

    def only(self, groups: Container[int]) -> "Vector":
        """The tensors of the groups with these indices."""
        return Vector([part if index in groups else {} for index, part in enumerate(self.parts)])

    def clone(self) -> "Vector":
        return self._mapped(lambda tensors: [*torch._foreach_mul(tensors, 1)])

    def copy_(self, other: "Vector") -> Self:
        for mine, theirs, _ in self._shared(other, 1.0):
            foreach.copy_(mine, theirs)
        return self

    def zero_(self) -> Self:
        for mine, _, _ in self._shared(self, 1.0):
            torch._foreach_zero_(mine)
        return self

    def add_(self, other: "Vector", factor: Scalar = 1.0) -> Self:
        for mine, theirs, value in self._shared(other, factor):
            foreach.add_scaled_(mine, theirs, value)
        return self

    def lerp_(self, other: "Vector", share: Scalar) -> Self:
        """Become (1 − share)·self + share·other."""
        for mine, theirs, weight in self._shared(other, share):
            if isinstance(weight, Tensor):
                weight = foreach.operands(weight, mine)
            elif weight == 1:  # whatever was here, even a NaN, must not show
                foreach.copy_(mine, theirs)
                continue
            torch._foreach_lerp_(mine, cast(theirs, [*map(_dtype, mine)]), weight)
        return self

    def copy_if_(self, other: "Vector", condition: Tensor) -> Self:
        """`copy_`, if a truth value that stays on the device is true."""
        for mine, theirs, _ in self._shared(other, 1.0):
            for indices in alike(mine):
                old, new = [mine[i] for i in indices], [theirs[i] for i in indices]
                flat, dtype = Flat(old), old[0].dtype
                chosen = flat.join(new, dtype).where(condition, flat.join(old, dtype))
                foreach.copy_(old, flat.split(chosen))
        return self

    def mul_(self, factor: Scalar) -> Self:
        for mine, _, value in self._shared(self, factor):
            foreach.scale_(mine, value)
        return self

    def accumulate_(self, other: "Vector", factor: Scalar = 1.0) -> Self:
        """Add factor·other to a long sum. What is new to it comes in as at least float32."""
        new = other.off(self).clone()._mapped(lambda ts: cast(ts, [*map(at_least_single, ts)]))
        self.add_(other, factor)
        for mine, theirs in zip(self.parts, new.mul_(factor).parts, strict=True):
            mine.update(theirs)
        return self

    def like(self, other: "Vector") -> "Vector":
        """These values in the dtypes of `other`."""
        parts = []
        for mine, theirs in zip(self.parts, other.parts, strict=True):
            tensors = cast([*mine.values()], [theirs[i].dtype for i in mine])
            parts.append(dict(zip(mine, tensors, strict=True)))
        return Vector(parts)

    def plus(self, other: "Vector", factor: Scalar = 1.0) -> "Vector":
        """self + factor·other, in new tensors."""
        result = self.off(other).clone()
        rest = other.off(self).clone().mul_(factor)
        for index, mine in enumerate(self.on(other).parts):
            theirs = [other.parts[index][i].detach() for i in mine]
            sums = _sums([*map(Tensor.detach, mine.values())], theirs, of_group(factor, index))
            result.parts[index].update(zip(mine, sums, strict=True))
            result.parts[index].update(rest.parts[index])
        return result

    def __add__(self, other: "Vector") -> "Vector":
        return self.plus(other)

    def __sub__(self, other: "Vector") -> "Vector":
        return self.plus(other, -1.0)

    def _mapped(self, function: Callable[[list[Tensor]], list[Tensor]]) -> "Vector":
        parts = []
        for part in self.parts:
            results = function([*map(Tensor.detach, part.values())]) if part else []
            parts.append(dict(zip(part, results, strict=True)))
        return Vector(parts)

    def _shared(
        self, other: "Vector", scalar: Scalar
    ) -> list[tuple[list[Tensor], list[Tensor], Number]]:
        """Both sides' tensors of the parameters that they share, in runs with one scalar."""
        runs: list[tuple[list[Tensor], list[Tensor], Number]] = []
        for index, mine in enumerate(self.parts):
            theirs, value = other.parts[index], of_group(scalar, index)
            targets, sources = [], []
            for position in theirs:
                if position in mine:
                    targets.append(mine[position])
                    sources.append(theirs[position])
            # A few tensors are not worth a call of their own. Many may be on their own device.
            is_same = runs and type(runs[-1][2]) is type(value) is float and runs[-1][2] == value
            if is_same and len(runs[-1][0]) + len(targets) <= 8:
                runs[-1][0].extend(targets)
                runs[-1][1].extend(sources)
            elif targets:
                runs.append((targets, sources, value))
        return runs


def _sums(first: list[Tensor], second: list[Tensor], factor: Number) -> list[Tensor]:
    """In the dtypes of `first`, and if the factor is a float, in one pass."""
    if not first:
        return []
    if isinstance(factor, Tensor):
        second, factor = foreach.times(second, factor), 1.0
    return cast([*torch._foreach_add(first, second, alpha=factor)], [*map(_dtype, first)])


_dtype = attrgetter("dtype")
