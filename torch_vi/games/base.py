"""What all games share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_vi.constraints import Constraint
from torch_vi.constraints.prox import Prox, joint_residual


class Game(ABC):
    """A problem that holds its players' variables, and is the closure for their optimizer.

    To add one, pass the players' parameter groups to this constructor and write `__call__`.
    """

    _is_pure: ClassVar[bool] = False
    """Whether an evaluation is known to change nothing, so that a monitor may make its own."""

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        self._groups = [{**group, "params": list(group["params"])} for group in groups]

    @abstractmethod
    def __call__(self) -> Any:
        """Replace each variable's `.grad` by its player's gradient, and return the game's value."""

    def param_groups(self) -> list[dict[str, Any]]:
        """One new dict for each player, to pass to an optimizer. Add options to them freely."""
        return [{**group, "params": list(group["params"])} for group in self._groups]

    def gap(self) -> float | None:
        """A certificate of accuracy at the present point, or None if the game has none."""
        return None

    def residual(self) -> float:
        """‖z − prox(z − F(z))‖ at the present point: ‖F(z)‖ if nothing is constrained.

        It is zero exactly at a solution. For a game that samples, it is an estimate from one new
        sample. The variables' `.grad` stay as they were.
        """
        with self._borrowed_gradients(), torch.enable_grad():
            self()
            return joint_residual(
                (
                    Prox(group.get("constraint"), group.get("penalty")),
                    variable,
                    -variable.grad if group.get("maximize") else variable.grad,
                )
                for group in self._groups
                for variable in group["params"]
                if variable.grad is not None
            )

    def _variables(self) -> list[Tensor]:
        return [variable for group in self._groups for variable in group["params"]]

    def _zero_grad(self) -> None:
        for variable in self._variables():
            variable.grad = None

    @contextmanager
    def _borrowed_gradients(self) -> Iterator[None]:
        held = [(variable, variable.grad) for variable in self._variables()]
        self._zero_grad()
        try:
            yield
        finally:
            for variable, gradient in held:
                variable.grad = gradient


def player(
    variables: Iterable[Tensor], *, maximize: bool = False, constraint: Constraint | None = None
) -> dict[str, Any]:
    """A parameter group that sets only what it must, so that the optimizer's defaults apply."""
    group: dict[str, Any] = {"params": list(variables)}
    if maximize:
        group["maximize"] = True
    if constraint is not None:
        group["constraint"] = Prox(constraint, None).constraint
    return group


def real_tensor(name: str, value: Any, *, like: Tensor | None = None) -> Tensor:
    """The user's numbers as a finite tensor. Floats keep their precision; others get float64."""
    try:
        is_array = hasattr(value, "dtype")
        tensor = torch.as_tensor(value, dtype=None if is_array else torch.float64).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if tensor.is_complex() or tensor.layout is not torch.strided:
        raise TypeError(f"{name} must be dense and real, but is {tensor.layout}, {tensor.dtype}")
    if like is not None:
        tensor = tensor.to(like)
    elif not tensor.is_floating_point():
        tensor = tensor.to(torch.float64)
    if not tensor.isfinite().all():
        position = tuple(tensor.isfinite().logical_not().nonzero()[0].tolist())
        raise ValueError(f"{name} must be finite, but has {tensor[position].item()} at {position}")
    return tensor
