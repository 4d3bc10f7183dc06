"""A game's variables as one matrix z, with a row for each problem."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from torch_vi.constraints.prox import Prox
from torch_vi.games import Game
from torch_vi.games.problem import Problem
from torch_vi.solver.graphs import Graph
from torch_vi.tensors.precision import widened

MOST_VARIABLES = 4000
"""Up to which a single problem's Jacobian is formed. It then takes 128 MB."""
_MOST_IN_ANY_BATCH = 256

AUTOGRAD_FAILS = (RuntimeError, TypeError, ValueError, ArithmeticError)
"""What F or a projection raises if autograd cannot follow it, or if it refuses a point."""

COUPLED = (
    "batched=True needs independent problems, but one problem's loss or F depends on another's "
    "variables. Is there a mean over the first dimension, or a BatchNorm?"
)

Slope: TypeAlias = Callable[[Tensor], Tensor]
"""Multiplies rows, in the shape (problems, rows, entries), by a symmetric matrix."""


class Flattened:
    """Rows are in float64, and cover the variables that are not frozen.

    Args:
        spend: is called before each evaluation of F.

    Attributes:
        eps: the rounding of the game's own arithmetic.
        is_separable: for each entry, whether its prox depends on no other entry.
    """

    def __init__(self, problem: Problem[Game], spend: Callable[[], None] = lambda: None) -> None:
        self.problem, self._spend = problem, spend
        rows = [(v, g) for g in problem.groups for v in g["params"] if v.requires_grad]
        self.variables = [variable for variable, _ in rows]
        self.groups = [group for _, group in rows]
        self.proxes = [Prox(group.get("constraint"), group.get("penalty")) for group in self.groups]
        self.sizes = [variable.numel() // problem.count for variable in self.variables]
        self.eps = max(torch.finfo(variable.dtype).eps for variable in self.variables)
        self.device = widened(self.variables[0].new_zeros(())).device
        self._owners = torch.repeat_interleave(torch.tensor(self.sizes, device=self.device))
        self.is_separable = self.by_variable([*map(_is_separable, self.proxes)])
        self._last: tuple[Tensor, Tensor] | None = None

    @property
    def is_small(self) -> bool:
        """Whether the Jacobians can be formed."""
        size = sum(self.sizes)
        fits = size <= _MOST_IN_ANY_BATCH or self.problem.count * size**2 <= MOST_VARIABLES**2
        return self.problem.has_jacobian and fits

    def point(self) -> Tensor:
        return self.join([variable.detach() for variable in self.variables])

    def join(self, tensors: list[Tensor]) -> Tensor:
        return torch.cat([widened(self.problem.rows(t)).to(self.device) for t in tensors], 1)

    def split(self, z: Tensor) -> list[Tensor]:
        return [*map(Tensor.reshape_as, z.split(self.sizes, 1), self.variables)]

    def by_variable(self, values: list[bool] | list[int]) -> Tensor:
        """From a value for each variable to one for each entry."""
        return torch.tensor(values, device=self.device)[self._owners]

    def over_variables(self, values: Tensor, reduce: str) -> Tensor:
        """Each entry becomes the "amax", "amin", "sum" or "mean" of its variable's entries."""
        owners, empty = (
            self._owners.expand_as(values),
            values.new_zeros(len(values), len(self.sizes)),
        )
        return empty.scatter_reduce(1, owners, values, reduce, include_self=False).gather(1, owners)

    @torch.no_grad()
    def move_to(self, z: Tensor) -> None:
        for variable, values in zip(self.variables, self.split(z), strict=True):
            variable.copy_(values)

    def field_at(self, z: Tensor) -> Tensor:
        """F, or NaN for a problem whose loss is not finite. It leaves the game at z."""
        self.move_to(z)
        if self._last is None or not torch.equal(z, self._last[0]):
            self._spend()
            is_defined = self.problem.evaluate().to(self.device)
            field = self.join([*map(_field_of, self.variables, self.groups)])
            self._last = z, field.where(is_defined[:, None], torch.nan)
        return self._last[1]

    @torch.enable_grad()
    def graph_of_field(self) -> Tensor:
        """F at the game's present point, as a function of the variables and of all else."""
        return self.join(self.problem.differentiable_field(self.variables))

    def jacobian_at(self, z: Tensor) -> Tensor:
        """One matrix for each problem. It counts as one call, and leaves the game at z."""
        self.move_to(z)
        self._spend()
        if (known := self.problem.known_jacobian()) is not None:
            return widened(known)[None]
        return Graph(self.graph_of_field(), self.variables).jacobian()

    def project(self, point: Tensor, steps: Tensor | None = None) -> Tensor:
        """Onto the sets. With `steps`, which are equal within a set, the penalties act too."""
        lengths = self.split(torch.zeros_like(point) if steps is None else steps)
        rows = zip(self.proxes, self.split(point), lengths, self.variables, strict=True)
        return self.join([_prox(*row) for row in rows])

    def natural_map(self, z: Tensor, field: Tensor, steps: Tensor | None = None) -> Tensor:
        """z − prox(z − steps·F), which is zero exactly at a solution."""
        steps = torch.ones_like(z) if steps is None else steps
        return z - self.project(z - steps * field, steps)

    @torch.enable_grad()
    def projection_slope(self, point: Tensor) -> Slope:
        if not any(self.proxes):
            return lambda rows: rows
        point = (point.detach() + 1e-100).requires_grad_()  # a norm has no derivative at 0
        graph = Graph(self.project(point), [point])
        if not self.is_separable.all():
            return graph.products
        diagonal = graph.product(torch.ones_like(point))[:, None]
        return lambda rows: rows * diagonal


def check_batch(problem: Problem[Game]) -> None:
    """Refuse a batch whose problems are coupled at the start, if autograd can tell."""
    if problem.count > 1 and problem.has_jacobian:
        flat = Flattened(problem)
        try:
            is_coupled = Graph(flat.graph_of_field(), flat.variables).couples_problems()
        except AUTOGRAD_FAILS:
            return
        if is_coupled:
            raise ValueError(COUPLED)


def _is_separable(prox: Prox) -> bool:
    return all(part is None or part.separable for part in (prox.constraint, prox.penalty))


def _field_of(variable: Tensor, group: dict[str, object]) -> Tensor:
    if variable.grad is None:
        return torch.zeros_like(variable)
    return -variable.grad if group.get("maximize") else variable.grad


def _prox(prox: Prox, point: Tensor, steps: Tensor, variable: Tensor) -> Tensor:
    takes_one_step = prox.penalty is not None and not prox.penalty.separable
    return prox.widely(point, float(steps.max()) if takes_one_step else steps, like=variable)
