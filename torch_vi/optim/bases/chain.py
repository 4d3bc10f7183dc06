"""Bases that are chains of small parts, and the kinds of part that there are.

A part has one job, and declares its own options, state and curves. `editions.py` lists the chains.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from operator import add
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_vi._utils import checks, distributed
from torch_vi.optim._core.base import Bundle, GroupOptions
from torch_vi.optim._core.members import Members
from torch_vi.optim._core.state import State
from torch_vi.optim.bases.directions import Directions
from torch_vi.optim.bases.plain import Scaled
from torch_vi.tensors import foreach
from torch_vi.tensors.precision import without_autocast
from torch_vi.tensors.scalars import read

T = TypeVar("T")

SURVEY_EVERY = 10


class Option(NamedTuple):
    default: Any
    check: checks.Check
    help: str


class Part:
    options: Mapping[str, Option] = {}
    """The group options that it reads."""
    numbers: ClassVar[Mapping[str, float]] = {}
    """The numbers that it keeps in each parameter's state, with their first values."""
    slots: tuple[str, ...] = ()
    """The vectors that it keeps there. They start as zeros."""
    tensors: ClassVar[tuple[str, ...]] = ()
    """The names of the tensors of other shapes that it may keep there."""
    minds_projections: ClassVar[bool] = False
    """Whether it wants `note_projection` to be called."""

    def first_tensors(self, parameter: Tensor, options: GroupOptions) -> dict[str, Tensor]:
        """Those of `tensors` that this parameter needs, with their first values."""
        return {}

    def measure(self, bundle: Bundle) -> Sequence[Tensor] | None:
        """A tensor with one number for each parameter, which `learn` then gets as a float.

        It is asked before the first step and every tenth, and all parts share one wait for the
        device. That *survey* is the only way in which a part may read a tensor's values.
        """
        return None

    def learn(self, bundle: Bundle, numbers: list[float]) -> None:
        """Take what it has measured into the states."""

    def count(self, states: list[State], options: GroupOptions) -> None:
        """Advance its numbers by the step that is about to be taken."""

    def note_projection(self, state: State) -> str | None:
        """The script has clamped or masked this parameter. Adapt, or return a warning."""
        return None

    def report(self, group: Members) -> dict[str, float]:
        """Its curves for the monitor."""
        return {}


class StepRule(Part):
    """Gives a factor on a tensor's step. As that is a number, it costs no pass over memory."""

    is_by_tensor: ClassVar[bool] = False
    """Whether it depends on a tensor's size, so that the monitor's step size leaves it out."""

    def factor(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        raise NotImplementedError


class Decay(Part):
    """Gives the λ of a decoupled weight decay, which adds λz to a tensor's direction.

    A group with a constraint or a penalty gets none, since it would shift their solution.
    """

    def rate(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        raise NotImplementedError


class Transform(Part):
    """Changes the directions, which begin as a copy of F."""

    def apply_(self, directions: Directions, bundle: Bundle) -> None:
        """Write into the directions, or replace entries of the list."""
        raise NotImplementedError

    def descend_(
        self, directions: Directions, bundle: Bundle, steps: list[float], decays: list[float]
    ) -> None:
        """As the last of its chain, it also moves the points. It may know a faster way."""
        self.apply_(directions, bundle)
        _add_decay_(directions, bundle, decays)
        for step, rows in rows_by_value(steps).items():
            size = -bundle.group.sign * step
            torch._foreach_add_(pick(bundle.points, rows), pick(directions, rows), alpha=size)


class Chain(Scaled):
    """Its transforms give the direction, in their order, and its rules' factors scale that.

    `betas` is the default of that option.
    """

    is_capturable = False
    reads_points = reads_shapes = True

    def __init__(self, *parts: Part, betas: tuple[float, float]) -> None:
        self.parts = parts
        self._transforms = [part for part in parts if isinstance(part, Transform)]
        self._rules = [part for part in parts if isinstance(part, StepRule)]
        self._decays = [part for part in parts if isinstance(part, Decay)]
        self.minds_projections = any(part.minds_projections for part in self.parts)
        self._betas = betas

    def complete(self, options: GroupOptions) -> None:
        if options["betas"] is None:
            options["betas"] = self._betas

    def slots(self, options: GroupOptions) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.slots)

    def note_projection(self, state: State) -> str | None:
        warnings = [part.note_projection(state) for part in self.parts]
        return next(filter(None, warnings), None)

    def fit(self, state: State, parameter: Tensor, options: GroupOptions) -> None:
        first: dict[str, Tensor] = {}
        stored: State = {}
        for part in self.parts:
            first |= part.first_tensors(parameter, options)
            stored |= {name: state.pop(name) for name in part.tensors if name in state}
        if _shapes(stored) != _shapes(first):  # the moments belong to tensors that are gone
            state.pop("step", None)
        super().fit(state, parameter, options)
        state.update({k: stored[k].to(v) for k, v in first.items()} if state["step"] else first)
        for part in self.parts:
            for name, number in part.numbers.items():
                if not state["step"] or name not in state:
                    state[name] = number

    def descend_(self, bundle: Bundle, step: float) -> None:
        factors, decays = self._begin(bundle)
        *earlier, last = self._transforms
        with without_autocast(bundle.device):
            directions = Directions.of(bundle)
            for transform in earlier:
                transform.apply_(directions, bundle)
            last.descend_(directions, bundle, [step * factor for factor in factors], decays)

    def direction_(self, bundle: Bundle, out: list[Tensor]) -> None:
        factors, decays = self._begin(bundle)
        with without_autocast(bundle.device):
            directions = Directions.of(bundle)
            for transform in self._transforms:
                transform.apply_(directions, bundle)
        _add_decay_(directions, bundle, decays)
        torch._foreach_mul_(directions, factors)
        foreach.copy_(out, directions)

    def metrics(self, group: Members, positions: list[int]) -> list[Tensor]:
        metrics = super().metrics(group, positions)
        torch._foreach_div_(metrics, self._factors(group, positions, self._rules))
        return metrics

    def report(self, group: Members) -> dict[str, float]:
        """Also the step size of the tensor that has trained longest, before its size counts."""
        found = {name: value for part in self.parts for name, value in part.report(group).items()}
        if self._rules and group.states:
            oldest = max(group.states, key=lambda position: group.states[position]["step"])
            rules = [rule for rule in self._rules if not rule.is_by_tensor]
            found["step_size"] = group.read_lr() * self._factors(group, [oldest], rules)[0]
        return found

    def _begin(self, bundle: Bundle) -> tuple[list[float], list[float]]:
        """Each tensor's factor and decay for this step."""
        group, options = bundle.group, bundle.group.options
        if bundle.count == 1 or bundle.count % SURVEY_EVERY == 0:
            self._survey(bundle)
        states = bundle.states
        for part in self.parts:
            part.count(states, options)
        decays = [0.0] * len(states)
        if not group.has_prox:
            for decay in self._decays:
                rates = map(partial(decay.rate, options), states, bundle.shapes)
                decays = [*map(add, decays, rates)]
        return self._factors(group, bundle.positions, self._rules), decays

    def _survey(self, bundle: Bundle) -> None:
        found = {part: numbers for part in self.parts if (numbers := part.measure(bundle))}
        if found:
            table = torch.stack([number for numbers in found.values() for number in numbers])
            if len(peers := {*map(bundle.group.peers, bundle.positions)}) == 1:
                distributed.take_first_(table, *peers)
            values, size = read(table), len(bundle.positions)
            for row, part in enumerate(found):
                part.learn(bundle, values[row * size : (row + 1) * size])

    @staticmethod
    def _factors(group: Members, positions: list[int], rules: Sequence[StepRule]) -> list[float]:
        factors = []
        for position in positions:
            state, shape, product = group.states[position], group.parameters[position].shape, 1.0
            for rule in rules:
                product *= rule.factor(group.options, state, shape)
            factors.append(product)
        return factors


def coarse(factor: float) -> float:
    """The nearest power of √2. Tensors with one factor share one call of a kernel."""
    return float(2 ** (round(2 * math.log2(factor)) / 2))


def rows_by_value(values: Sequence[Any]) -> dict[Any, list[int]]:
    rows: dict[Any, list[int]] = {}
    for row, value in enumerate(values):
        rows.setdefault(value, []).append(row)
    return rows


def pick(values: Sequence[T] | Mapping[int, T], rows: list[int]) -> list[T]:
    return [*map(values.__getitem__, rows)]


def _add_decay_(directions: list[Tensor], bundle: Bundle, decays: list[float]) -> None:
    for decay, rows in rows_by_value(decays).items():
        if decay:
            size = bundle.group.sign * decay
            torch._foreach_add_(pick(directions, rows), pick(bundle.points, rows), alpha=size)


def _shapes(entries: Mapping[str, Any]) -> dict[str, Any]:
    return {name: getattr(value, "shape", None) for name, value in entries.items()}
