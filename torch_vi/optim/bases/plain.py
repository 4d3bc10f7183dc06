"""What a base is, and those that go entry by entry: F itself, Adam and momentum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_vi._utils import checks
from torch_vi.constraints.prox import Prox
from torch_vi.optim._core.state import State, keep, zeros
from torch_vi.tensors import Number, at_least_single, is_nonzero
from torch_vi.tensors.adam import Update, adam, corrections, denominators
from torch_vi.tensors.scalars import add_scaled_

if TYPE_CHECKING:
    from torch_vi.optim._core.group import Group

Options = dict[str, Any]


@dataclass(slots=True)
class Batch:
    """One value of F for those parameters of a group that one call of a kernel can serve.

    Attributes:
        count: how many values of F each has had, with this one, as a `Count`.
        is_fusable: whether all are of one dtype and device, dense, and laid out as their fields.
        slots: a list of tensors for each of the base's slots.
    """

    group: "Group"
    positions: list[int]
    count: Any
    is_fusable: bool
    points: list[Tensor]
    field: list[Tensor]
    slots: list[list[Tensor]]

    @property
    def device(self) -> torch.device:
        return self.points[0].device

    @property
    def states(self) -> list[State]:
        return [*map(self.group.states.__getitem__, self.positions)]

    @property
    def shapes(self) -> list[torch.Size]:
        """Those of the whole parameters, also where they are sharded."""
        return [self.group.parameters[position].shape for position in self.positions]

    def norms(self, tensors: list[Tensor], order: float = 2) -> list[Tensor]:
        """Of one tensor for each point, in at least float32. A shard gives that of the whole."""
        dtype = at_least_single(self.points[0])
        if not self.group.shards and all(map(Tensor.numel, tensors)):
            return [*torch._foreach_norm(tensors, order, dtype=dtype)]
        wholes = map(self.group.whole, self.positions, tensors)
        return [vector_norm(t, order if t.numel() else 2, dtype=dtype) for t in wholes]


class Plain:
    """The direction is F itself: the method as it was published.

    A direction has the sign of `.grad`, as a field does. What a base stores has the sign that
    torch's optimizers give it, which is negated for a group that maximizes.
    """

    options: ClassVar[Mapping[str, tuple[Any, checks.Check]]] = {}
    """The default and the check of each group option that belongs to this base."""
    transforms: ClassVar[bool] = False
    """Whether the direction is anything but F."""
    scaled: ClassVar[bool] = False
    """Whether the prox has to be taken in the base's `metrics`."""
    reads_points: ClassVar[bool] = False
    """Whether the direction depends on the weights too."""
    reads_shapes: ClassVar[bool] = False
    """Whether it would step otherwise on a flattened parameter."""
    minds_projections: bool = False
    """Whether `note_projection` has to be called."""
    is_capturable: ClassVar[bool] = True
    """Whether the step size and the counts may be tensors."""

    def complete(self, options: Options) -> None:
        """Fill in the options whose default depends on others."""

    def slots(self, options: Options) -> tuple[str, ...]:
        """The names of the vectors that it keeps for each parameter. They start as zeros."""
        return ()

    def fit(self, state: State, parameter: Tensor, options: Options) -> None:
        """Start anew if a part of its state is missing. "step" counts the values of F."""
        slots = self.slots(options)
        if "step" not in state or not all(keep(state, name, parameter) for name in slots):
            state.update({name: zeros(name, parameter) for name in slots}, step=0, first_step=0)

    def check(self, prox: Prox) -> None:
        """Raise `ValueError` if its steps, followed by this prox, would end at a wrong point."""

    def note_projection(self, state: State) -> str | None:
        """The script has clamped or masked this parameter. Adapt, or return a warning."""
        return None

    def decays(self, options: Options) -> bool:
        """Whether it applies the group's weight decay itself."""
        return False

    def descend_(self, batch: Batch, step: Number) -> None:
        """Move the points by this step size along the direction, downhill or uphill."""
        if is_nonzero(step):
            batch.group.prox.geometry.shift_(batch.points, batch.field, -batch.group.sign * step)

    def direction_(self, batch: Batch, out: list[Tensor]) -> None:
        """Write the direction into `out`."""
        if len(out) == 1:
            out[0].copy_(batch.field[0])
        else:
            torch._foreach_copy_(out, batch.field)

    def entrywise(self, batch: Batch) -> Update | None:
        """`direction_` for any piece of the batch, if it goes entry by entry and gains by that."""
        return None

    def metrics(self, group: "Group", positions: list[int]) -> list[Tensor]:
        """If it is `scaled`: new tensors, for parameters that have taken equally many steps."""
        raise NotImplementedError

    def report(self, group: "Group") -> dict[str, float]:
        """What it has adapted, for the monitor."""
        return {}

    def kernel_numbers(self, batch: Batch) -> tuple[float, ...] | None:
        """Its part of the compiled kernel's `Numbers`, or None if that kernel does not know it."""
        return None if self.transforms else ()


def check_betas(name: str, value: Any) -> tuple[Any, Any]:
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise TypeError(f"{name} must be a pair of numbers, such as (0.5, 0.999), not {value!r}")
    check = checks.or_tensor(partial(checks.fraction, interval="[)"))
    return check(f"{name}[0]", value[0]), check(f"{name}[1]", value[1])


def _in_place(name: str, value: Any) -> bool:
    if checks.flag(name, value):
        raise ValueError(f"{name}=True is not supported: steps are taken in place. Leave it out")
    return False


class Scaled(Plain):
    """A base that divides each entry by the root of a second moment, as Adam does."""

    transforms = scaled = True

    def metrics(self, group: "Group", positions: list[int]) -> list[Tensor]:
        name = group.slots[2 if group.options.get("amsgrad") else 1]
        squares = [group.vectors[name][position] for position in positions]
        counts = [group.states[position]["step"] for position in positions]
        count = counts if isinstance(counts[0], Tensor) else counts[0]
        return denominators(squares, count, group.options)


class Adam(Scaled):
    """The direction is m̂/(√v̂ + eps), and the moments advance with every value of F."""

    options = {
        "betas": ((0.9, 0.999), check_betas),
        "eps": (1e-8, checks.non_negative),
        "early_eps": (False, checks.flag),
        "amsgrad": (False, checks.flag),
        "fused": (None, checks.optional(checks.flag)),
        "foreach": (None, checks.optional(checks.flag)),
        "differentiable": (False, _in_place),
    }

    def slots(self, options: Options) -> tuple[str, ...]:
        return ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 3 if options["amsgrad"] else 2]

    def descend_(self, batch: Batch, step: Number) -> None:
        update_ = adam(batch.count, batch.group.options, step, batch.device, batch.is_fusable)
        update_(batch.points, batch.field, batch.slots)

    def direction_(self, batch: Batch, out: list[Tensor]) -> None:
        self.entrywise(batch)(out, batch.field, batch.slots)

    def entrywise(self, batch: Batch) -> Update:
        return adam(batch.count, batch.group.options, None, batch.device, batch.is_fusable)

    def kernel_numbers(self, batch: Batch) -> tuple[float, ...]:
        options, sign = batch.group.options, batch.group.sign
        mean, root, eps = corrections(batch.count, options)
        return *map(float, options["betas"]), eps, sign / mean, 1 / root, sign


class Momentum(Plain):
    """`torch.optim.SGD` with momentum, without the cost of an instance of that class."""

    transforms = True

    def slots(self, options: Options) -> tuple[str, ...]:
        return ("base_momentum_buffer",)

    def check(self, prox: Prox) -> None:
        check_projection(prox, "SGD")

    def descend_(self, batch: Batch, step: Number) -> None:
        for vectors, weight in self._advance(batch):
            add_scaled_(batch.points, vectors, -step * weight)

    def direction_(self, batch: Batch, out: list[Tensor]) -> None:
        torch._foreach_zero_(out)
        for vectors, weight in self._advance(batch):
            torch._foreach_add_(out, vectors, alpha=batch.group.sign * weight)

    def entrywise(self, batch: Batch) -> Update:
        def direction_(out: list[Tensor], field: list[Tensor], slots: list[list[Tensor]]) -> None:
            self.direction_(replace(batch, field=field, slots=slots), out)

        return direction_

    def _advance(self, batch: Batch) -> Sequence[tuple[list[Tensor], float]]:
        """Renew the velocity. The weighted sum of what is returned is torch's update."""
        options, sign, (velocity,) = batch.group.options, batch.group.sign, batch.slots
        momentum, is_first = options["momentum"], batch.count == 1
        torch._foreach_mul_(velocity, 0.0 if is_first else momentum)
        gain = 1.0 if is_first else 1 - options["dampening"]
        torch._foreach_add_(velocity, batch.field, alpha=sign * gain)
        if options["nesterov"]:
            return (batch.field, sign), (velocity, momentum)
        return ((velocity, 1.0),)


def check_projection(prox: Prox, name: str) -> None:
    """For a base that has no metric: its steps can be followed by a plain projection at most."""
    if prox.penalty is not None or not prox.is_euclidean:
        raise ValueError(
            f"a penalty or the entropy geometry has no exact prox under {name}'s steps. Give "
            "this group base='sgd', or for a penalty base='adam'"
        )
