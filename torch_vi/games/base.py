"""What all games share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_vi.constraints import Constraint
from torch_vi.constraints.prox import Prox, joint_residual
from torch_vi.tensors import foreach
from torch_vi.tensors.precision import widened


class Split:
    """F = ∇G + H, for `opt.step(split.monotone, smooth=split.smooth)`.

    The constants are in the game's geometry, and are computed when they are first asked for.

    Attributes:
        monotone: the closure for H.
        smooth: gives ∇G, and returns G.
    """

    def __init__(
        self,
        *,
        monotone: Callable[[], Any],
        smooth: Callable[[], Any],
        smoothness: Callable[[], float | None],
        lipschitz: Callable[[], float],
        noise: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self.monotone, self.smooth = monotone, smooth
        self._smoothness, self._lipschitz, self._noise = smoothness, lipschitz, noise

    @classmethod
    def of_potential(cls, variable: Tensor, smooth: Callable[[], Any]) -> "Split":
        """H is zero, and L is not known."""

        def nothing() -> None:
            variable.grad = torch.zeros_like(variable)

        return cls(monotone=nothing, smooth=smooth, smoothness=lambda: None, lipschitz=lambda: 0.0)

    @cached_property
    def smoothness(self) -> float | None:
        """L, the Lipschitz constant of ∇G, or None if it is not known."""
        return self._smoothness()

    @cached_property
    def lipschitz(self) -> float:
        """M, that of H."""
        return self._lipschitz()

    @cached_property
    def noise(self) -> float:
        """σ, a bound on the root mean square error of the two closures together."""
        return self._noise()


class Game(ABC):
    """A problem that holds its players' variables, and is the closure for their optimizer.

    To add one, pass the players' parameter groups to this constructor and write `__call__`.
    """

    _is_pure: ClassVar[bool] = False
    """Whether an evaluation is known to change nothing, so that a monitor may make its own."""
    _has_free_geometry: ClassVar[bool] = False
    """Whether F is defined on the whole set, so that a solver may choose another geometry."""
    _has_jacobian: ClassVar[bool] = False
    """Whether it has a `_differentiable_field`."""
    _has_data_graph: ClassVar[bool] = False
    """Whether that field's graph also leads to the data that the user gave."""
    _batch_shape: tuple[int, ...] = ()
    """(B,) if the first dimension of each variable counts B independent problems."""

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

        It is zero exactly at a solution, and infinite where the game's value is not finite. For a
        game that samples, it is an estimate from one new sample. The variables' `.grad` stay as
        they were.
        """
        with self._borrowed_gradients(), torch.enable_grad():
            is_defined = self._is_defined(self())
            residual = joint_residual(self._parts())
        return residual if is_defined or math.isnan(residual) else math.inf

    def _residuals(self) -> Tensor:
        """One for each problem, on the CPU."""
        return torch.tensor([self.residual()], dtype=torch.float64, device="cpu")

    def _is_defined(self, value: Any) -> Tensor:
        """For each problem, whether a call's value is finite. log x has a slope at x < 0 too."""
        if isinstance(value, Tensor):
            return value.isfinite().reshape(math.prod(self._batch_shape), -1).all(1).cpu()
        return torch.tensor([not isinstance(value, float) or math.isfinite(value)], device="cpu")

    def _parts(self) -> Iterator[tuple[Prox, Tensor, Tensor]]:
        """After a call, each variable that has a gradient, between its prox and its part of F."""
        for group in self._groups:
            prox = Prox(group.get("constraint"), group.get("penalty"))
            for variable in group["params"]:
                if variable.grad is not None:
                    yield prox, variable, -variable.grad if group.get("maximize") else variable.grad

    def _quick_gap(self) -> float | None:
        """An upper bound on `gap` that costs about one call."""
        return self.gap()

    def _differentiable_field(self, variables: list[Tensor]) -> list[Tensor]:
        """F with its graph, for the variables that train. A maximizer's part is negated."""
        raise NotImplementedError

    def _read_sources(self) -> None:  # noqa: B027
        """Renew the game's copies of the tensors that gradients go to, which may have trained."""

    def _known_jacobian(self) -> Tensor | None:
        """F's Jacobian, if it needs no backward passes."""
        return None

    def _widen(self) -> None:  # noqa: B027
        """Go over to float64, if the variables are the game's own."""

    def _widen_variables(self) -> None:
        for variable in self._variables():
            variable.grad = None
            variable.data = widened(variable.data)

    def _save(self) -> Any:
        """The present point, for `_restore`."""
        return [variable.detach().clone() for variable in self._variables()]

    @torch.no_grad()
    def _restore(self, saved: Any) -> None:
        foreach.copy_(self._variables(), saved)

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


def has_gap(game: Game) -> bool:
    return type(game).gap is not Game.gap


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
