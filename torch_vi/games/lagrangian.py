"""Minimizing under constraints, as a game against their multipliers."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_vi.constraints import Constraint, NonNegative
from torch_vi.games.base import player
from torch_vi.games.batches import Batchable, batch_shape
from torch_vi.games.functions import Saddle, trained
from torch_vi.oracles import Player

Values: TypeAlias = Callable[[], Tensor | Sequence[Tensor]]


class Lagrangian(Saddle):
    """Minimize `objective()` subject to `inequalities() <= 0` and `equalities() == 0`.

        min over x, max over λ ≥ 0 and ν, of objective + λ·inequalities + ν·equalities

    The game makes the multipliers λ and ν, which start at 0. Its groups are x, then λ if there are
    inequalities, then ν if there are equalities. A call runs the three functions once, in the order
    of the arguments, and returns the Lagrangian's value. They may draw minibatches.

    Args:
        objective: takes no arguments, and returns a scalar tensor.
        minimize: the tensors or modules x.
        inequalities, equalities: each takes no arguments, and returns a tensor of any shape, or a
            list of tensors, whose entries are joined. They are called once here, for the shapes.
        constraint: a set for each tensor of x, which is kept by projection and needs no multiplier.
        batched: the first dimension of each variable, of the objective and of each constraint
            counts independent problems, as for `Saddle`. A list is then joined problem by problem.

    >>> import torch_vi as vi
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> game = Lagrangian(lambda: x @ x, [x], inequalities=lambda: 2 - x.sum())
    >>> point, multiplier = vi.solve(game).solution
    >>> point.round(decimals=4).tolist(), round(multiplier.item(), 4), game.violation() < 1e-6
    ([1.0, 1.0], 2.0, True)
    """

    def __init__(
        self,
        objective: Callable[[], Tensor],
        minimize: Player,
        inequalities: Values | None = None,
        equalities: Values | None = None,
        *,
        constraint: Constraint | None = None,
        batched: bool = False,
    ) -> None:
        if inequalities is None and equalities is None:
            raise ValueError("a Lagrangian needs inequalities, equalities, or both")
        self._given = {"inequalities": inequalities, "equalities": equalities}
        for name, function in {"objective": objective, **self._given}.items():
            if not callable(function) and (function is not None or name == "objective"):
                raise TypeError(f"{name} must be a function without arguments, not {function!r}")
        self.objective, self.f = objective, self._value
        variables = trained("minimize", minimize)
        self._batch_shape = batch_shape(variables, batched=batched)
        self._multipliers: dict[str, Tensor] = {}
        for name, values in self._evaluate()[1].items():
            dtype = torch.promote_types(values.dtype, variables[0].dtype)
            self._multipliers[name] = torch.zeros_like(values, dtype=dtype, requires_grad=True)
        groups = [
            player([multipliers], maximize=True, constraint=_SETS[name])
            | {"adversary": "multipliers"}
            for name, multipliers in self._multipliers.items()
        ]
        Batchable.__init__(
            self, [player(variables, constraint=constraint), *groups], batched=batched
        )

    @property
    def inequality_multipliers(self) -> Tensor | None:
        """λ, or None. Save it with the model. An assignment copies into the tensor that trains."""
        return self._multipliers.get("inequalities")

    @inequality_multipliers.setter
    def inequality_multipliers(self, values: Tensor | None) -> None:
        self._load("inequalities", values)

    @property
    def equality_multipliers(self) -> Tensor | None:
        """ν, or None. It is saved and assigned as λ is."""
        return self._multipliers.get("equalities")

    @equality_multipliers.setter
    def equality_multipliers(self, values: Tensor | None) -> None:
        self._load("equalities", values)

    def violation(self) -> float:
        """By how much the worst constraint is broken, or 0.

        On a minibatch, the noise makes this too large on average. Check on all the data.
        """
        values = self._evaluate()[1]
        excesses = [
            v.clamp_min(0) if name == "inequalities" else v.abs() for name, v in values.items()
        ]
        return float(torch.stack([excess.detach().max() for excess in excesses]).max())

    def slackness(self) -> float:
        """The largest |λ·inequality|. At a solution, a constraint with room has no price."""
        if self.inequality_multipliers is None:
            return 0.0
        products = self.inequality_multipliers * self._evaluate()[1]["inequalities"]
        return float(products.detach().abs().max())

    @torch.no_grad()
    def _load(self, name: str, values: Tensor | None) -> None:
        held = self._multipliers.get(name)
        if held is None and values is None:
            return
        if held is None:
            raise ValueError(f"there are no multipliers of the {name}, since the game has none")
        if not isinstance(values, Tensor) or values.shape != held.shape:
            raise ValueError(
                f"the multipliers of the {name} must be a tensor of the shape {tuple(held.shape)}, "
                f"not {values!r}"
            )
        held.copy_(values)

    @torch.enable_grad()  # a function may take gradients itself
    def _evaluate(self) -> tuple[Tensor, dict[str, Tensor]]:
        value, found = self._loss("objective", self.objective()), {}
        for name, function in self._given.items():
            if function is not None:
                found[name] = _joined(name, function(), self._batch_shape)
                if name in self._multipliers and found[name].shape != self._multipliers[name].shape:
                    raise ValueError(
                        f"{name} returned the shape {tuple(found[name].shape)}, but at first "
                        f"{tuple(self._multipliers[name].shape)}. Each entry has its own "
                        "multiplier, so average over a minibatch"
                    )
        return value, found

    def _value(self) -> Tensor:
        value, found = self._evaluate()
        for name, values in found.items():
            terms = self._multipliers[name] * values
            value = value + terms.reshape(*self._batch_shape, -1).sum(-1)
        return value


_SETS = {"inequalities": NonNegative(), "equalities": None}


def _joined(name: str, values: Any, batch: tuple[int, ...]) -> Tensor:
    is_list = isinstance(values, list | tuple)
    parts = values if is_list else [values]
    if parts and all(isinstance(part, Tensor) for part in parts):
        if any(part.shape[: len(batch)] != batch for part in parts):
            raise ValueError(
                f"with batched=True, the first dimension of the {name} counts the {batch[0]} "
                f"problems, but they have the shapes {[tuple(part.shape) for part in parts]}"
            )
        if is_list:
            values = torch.cat([part.reshape(*batch, -1) for part in parts], -1)
    if not isinstance(values, Tensor) or not values.numel() or not values.is_floating_point():
        raise TypeError(
            f"{name} must return a floating-point tensor with at least one entry, or a list of "
            f"them, but returned {values!r}. For a <= b, return a - b"
        )
    return values
