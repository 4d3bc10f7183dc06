"""What `solve` returns."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from torch import Tensor

Status: TypeAlias = Literal["converged", "budget", "diverged"]


@dataclass(frozen=True, kw_only=True)
class Result:
    """The best point that was found, and how good it is. The game holds that point too."""

    status: Status
    """"converged" if the gap is at most `tol`. A game without one needs a residual of at most
    `tol`, a finite loss, and an F whose terms cancel, whatever their units. "budget" if the calls
    or the time ran out, nothing improved for long, or the variables' type is too coarse to show
    `tol`. "diverged" if the iterates ran away or the operator was NaN or not Lipschitz. A batch has
    the status of its first unsolved problem."""
    gap: float | None
    """The game's certificate at the solution, or None if it has none. Of a batch, the worst."""
    residual: float
    """‖z − prox(z − F(z))‖ there, and of a batch the worst. It is an estimate if F is sampled."""
    operator_calls: int
    """Evaluations of F, with those that measured the progress."""
    seconds: float
    method: str
    message: str
    """Why it stopped, in words."""
    solution: list[Tensor] = field(repr=False)
    """One tensor for each player. A player with several has them flattened and joined, in a batch
    problem by problem."""
    gaps: Tensor | None = field(default=None, repr=False)
    """For a `MatrixGame`, each game's gap: B of them for a batch, and else a scalar."""
    solved: Tensor | None = field(default=None, repr=False)
    """Whether each problem has converged: B booleans for a batch, and else one."""
    _routes: Any = field(default=None, repr=False)
    """For `Traffic`, what the solution's flows belong to."""
