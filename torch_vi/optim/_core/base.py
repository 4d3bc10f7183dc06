"""What a base is. It turns a value of F into a direction, and `optim/bases/` has the others."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_vi._utils import checks
from torch_vi.constraints.prox import Prox
from torch_vi.optim._core.members import Members
from torch_vi.optim._core.state import State, keep, zeros
from torch_vi.tensors import Number, at_least_single, foreach, is_nonzero
from torch_vi.tensors.adam import Update

GroupOptions = dict[str, Any]


@dataclass(slots=True)
class Bundle:
    """One value of F for those parameters of a group that one call of a kernel can serve.

    Attributes:
        count: how many values of F each has had, with this one, as a `Count`.
        is_fusable: whether all are of one dtype and device, dense, and laid out as their fields.
        slots: a list of tensors for each of the base's slots.
    """

    group: Members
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

    def complete(self, options: GroupOptions) -> None:
        """Fill in the options whose default depends on others."""

    def slots(self, options: GroupOptions) -> tuple[str, ...]:
        """The names of the vectors that it keeps for each parameter. They start as zeros."""
        return ()

    def fit(self, state: State, parameter: Tensor, options: GroupOptions) -> None:
        """Start anew if a part of its state is missing. "step" counts the values of F."""
        slots = self.slots(options)
        if "step" not in state or not all(keep(state, name, parameter) for name in slots):
            state.update({name: zeros(name, parameter) for name in slots}, step=0, first_step=0)

    def check(self, prox: Prox) -> None:
        """Raise `ValueError` if its steps, followed by this prox, would end at a wrong point."""

    def note_projection(self, state: State) -> str | None:
        """The script has clamped or masked this parameter. Adapt, or return a warning."""
        return None

    def decays(self, options: GroupOptions) -> bool:
        """Whether it applies the group's weight decay itself."""
        return False

    def descend_(self, bundle: Bundle, step: Number) -> None:
        """Move the points by this step size along the direction, downhill or uphill."""
        if is_nonzero(step):
            bundle.group.prox.geometry.shift_(
                bundle.points, bundle.field, -bundle.group.sign * step
            )

    def direction_(self, bundle: Bundle, out: list[Tensor]) -> None:
        """Write the direction into `out`."""
        if len(out) == 1:
            out[0].copy_(bundle.field[0])
        else:
            foreach.copy_(out, bundle.field)

    def entrywise(self, bundle: Bundle) -> Update | None:
        """`direction_` for any piece of the bundle, if it goes entry by entry and gains by that."""
        return None

    def metrics(self, group: Members, positions: list[int]) -> list[Tensor]:
        """If it is `scaled`: new tensors, for parameters that have taken equally many steps."""
        raise NotImplementedError

    def report(self, group: Members) -> dict[str, float]:
        """What it has adapted, for the monitor."""
        return {}

    def kernel_numbers(self, bundle: Bundle) -> tuple[float, ...] | None:
        """Its part of the compiled kernel's `Numbers`, or None if that kernel does not know it."""
        return None if self.transforms else ()


PLAIN = Plain()
