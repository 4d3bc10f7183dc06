"""How a limit is stated."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from torch_vi._utils import checks

Kind: TypeAlias = Literal["at_most", "at_least", "equal_to"]


@dataclass(frozen=True, eq=False)
class Limit:
    """One batch's view of a limit. `at_most`, `at_least` and `equal_to` make it."""

    kind: Kind
    value: Tensor
    bound: float | Tensor
    measured: Tensor | None
    index: Tensor | None
    size: int | None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of all its multipliers."""
        shape = self.value.shape
        return tuple(shape) if self.size is None else (self.size, *shape[1:])


def at_most(
    value: Tensor,
    bound: float | Tensor,
    *,
    measured: Tensor | float | None = None,
    index: Tensor | None = None,
    size: int | None = None,
) -> Limit:
    """The limit value ≤ bound, for `Limits`. With minibatches, it holds for the mean over them.

    Args:
        value: a tensor of any shape, in any unit. Each entry gets a multiplier.
        bound: a number, or a tensor that broadcasts to the value's shape. It may change during
            the run, and it may be a parameter.
        measured: the true quantity, if that has no gradient, such as a count. It is then what has
            to keep the bound, and `value` is a smooth stand-in that rises and falls with it.
        index: which examples the rows of `value` are. Each example then has a limit of its own.
        size: the number of all examples, which `index` counts from 0.
    """
    return _checked("at_most", value, bound, measured, index, size)


def at_least(
    value: Tensor,
    bound: float | Tensor,
    *,
    measured: Tensor | float | None = None,
    index: Tensor | None = None,
    size: int | None = None,
) -> Limit:
    """The limit value ≥ bound, for `Limits`. The arguments are those of `at_most`."""
    return _checked("at_least", value, bound, measured, index, size)


def equal_to(
    value: Tensor,
    bound: float | Tensor,
    *,
    measured: Tensor | float | None = None,
    index: Tensor | None = None,
    size: int | None = None,
) -> Limit:
    """The limit value = bound, for `Limits`. The arguments are those of `at_most`."""
    return _checked("equal_to", value, bound, measured, index, size)


def _checked(kind: Kind, value: Any, bound: Any, measured: Any, index: Any, size: Any) -> Limit:
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(
            f"the value of {kind} must be a floating-point tensor that the model computed, not "
            f"{found}. It comes before the bound. Give a count as `measured`, beside a smooth value"
        )
    if isinstance(bound, Tensor):
        bound = _expanded("bound", bound, value)
    else:
        bound = checks.finite("bound", bound)
    if measured is not None:
        measured = torch.as_tensor(measured).detach().to(value.device)
        if measured.shape != value.shape:
            raise ValueError(
                f"measured has the shape {tuple(measured.shape)}, but the value that stands in for "
                f"it has {tuple(value.shape)}"
            )
    if (index is None) != (size is None):
        raise ValueError("index and size go together, as in index=rows, size=len(data)")
    if index is not None:
        size = checks.count("size", size)
        index = _rows(torch.as_tensor(index), value, size)
    return Limit(kind, value, bound, measured, index, size)


def _expanded(name: str, tensor: Tensor, value: Tensor) -> Tensor:
    try:
        return tensor.to(value.device).expand_as(value)
    except RuntimeError:
        raise ValueError(
            f"a {name} of shape {tuple(tensor.shape)} does not broadcast to the value's shape "
            f"{tuple(value.shape)}"
        ) from None


def _rows(index: Tensor, value: Tensor, size: int) -> Tensor:
    if index.is_floating_point() or index.dtype == torch.bool:
        raise TypeError(f"index must hold the examples' numbers, but its dtype is {index.dtype}")
    if index.ndim != 1 or index.shape != value.shape[:1]:
        raise ValueError(
            f"index needs one number for each row of the value, but its shape is "
            f"{tuple(index.shape)} and the value's is {tuple(value.shape)}. A loss has a row for "
            "each example with reduction='none'"
        )
    low, high = map(int, index.aminmax()) if len(index) else (0, 0)
    if low < 0 or high >= size:
        raise IndexError(
            f"index holds {low if low < 0 else high}, but with size={size} it counts from 0 to "
            f"{size - 1}"
        )
    return index.to(value.device, torch.long)
