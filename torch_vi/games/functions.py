"""Games that a user's function defines."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_vi.constraints import Constraint
from torch_vi.games.base import Game, player, real_tensor
from torch_vi.oracles import Player, parameters_of


class Saddle(Game):
    """min over some variables, max over others, of a differentiable function.

    Args:
        f: takes no arguments, and computes a scalar from the variables.
        minimize, maximize: each player's tensors or modules.
        min_constraint, max_constraint: the set for each tensor of that player.

    >>> x, y = torch.tensor(1.0, requires_grad=True), torch.tensor(2.0, requires_grad=True)
    >>> game = Saddle(lambda: x * y - y**2, minimize=[x], maximize=[y])
    >>> game().item(), x.grad.item(), y.grad.item()
    (-2.0, 2.0, -3.0)
    """

    def __init__(
        self,
        f: Callable[[], Tensor],
        minimize: Player,
        maximize: Player,
        *,
        min_constraint: Constraint | None = None,
        max_constraint: Constraint | None = None,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function without arguments, not {f!r}")
        low, high = _trained("minimize", minimize), _trained("maximize", maximize)
        if not set(low).isdisjoint(high):
            raise ValueError(
                "a tensor is in both minimize and maximize, but can have one owner only"
            )
        self.f = f
        super().__init__(
            [
                player(low, constraint=min_constraint),
                player(high, constraint=max_constraint, maximize=True),
            ]
        )

    @torch.enable_grad()
    def __call__(self) -> Tensor:
        self._zero_grad()
        value = self.f()
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise TypeError(
                f"f must return a scalar tensor, but returned {getattr(value, 'shape', value)}"
            )
        if not value.requires_grad:
            raise RuntimeError("f's value does not depend on the variables. Was a tensor detached?")
        value.backward(inputs=[v for v in self._variables() if v.requires_grad])
        return value.detach()


class Operator(Game):
    """The variational inequality of any map F: find z with ⟨F(z), u − z⟩ ≥ 0 for all feasible u.

    Args:
        F: maps a tensor to one of the same shape. It need not be differentiable.
        z0: the start. It is copied.
        constraint: the feasible set. Without one, the problem is F(z) = 0.

    Attributes:
        z: the variable.

    >>> Operator(lambda z: z - 3, torch.zeros(4)).residual()
    6.0
    """

    def __init__(
        self, F: Callable[[Tensor], Tensor], z0: Any, constraint: Constraint | None = None
    ) -> None:
        if not callable(F):
            raise TypeError(f"F must be a function from a tensor to a tensor, not {F!r}")
        self.F = F
        self.z = real_tensor("z0", z0).clone().requires_grad_()
        super().__init__([player([self.z], constraint=constraint)])

    def __call__(self) -> Tensor:
        """Set `z.grad` to F(z), and return ‖F(z)‖."""
        value = self.F(self.z.detach().clone())  # F may keep, return or change its argument
        if not isinstance(value, Tensor) or value.shape != self.z.shape:
            raise TypeError(
                f"F must return a tensor of z's shape {tuple(self.z.shape)}, but returned "
                f"{getattr(value, 'shape', value)} ({type(value).__name__})"
            )
        self.z.grad = value.detach().to(self.z, copy=True)
        norm: Tensor = torch.linalg.vector_norm(self.z.grad)
        return norm


def _trained(name: str, variables: Player) -> list[Tensor]:
    tensors = parameters_of(variables)
    if not any(tensor.requires_grad for tensor in tensors):
        raise ValueError(f"{name} needs at least one tensor with requires_grad=True")
    return tensors
