"""Games that a user's function defines."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_vi.constraints import Constraint
from torch_vi.games.base import player
from torch_vi.games.batches import Batchable
from torch_vi.games.inputs import real_tensor
from torch_vi.oracles import Player, backward, parameters_of
from torch_vi.tensors import widest


class Saddle(Batchable):
    """min over some variables, max over others, of a differentiable function.

    Args:
        f: takes no arguments, and computes a scalar from the variables.
        minimize, maximize: each player's tensors or modules.
        min_constraint, max_constraint: the set for each tensor of that player.
        batched: the first dimension of each variable and of f's value counts independent problems.
            A set then holds each problem's part of a tensor by itself.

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
        batched: bool = False,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function without arguments, not {f!r}")
        low, high = trained("minimize", minimize), trained("maximize", maximize)
        if not set(low).isdisjoint(high):
            raise ValueError(
                "a tensor is in both minimize and maximize, but can have one owner only"
            )
        self.f = f
        super().__init__(
            [
                player(low, constraint=min_constraint),
                player(high, constraint=max_constraint, maximize=True),
            ],
            batched=batched,
        )

    @torch.enable_grad()
    def __call__(self) -> Tensor:
        self._zero_grad()
        value = self._loss("f", self.f())
        if not value.requires_grad:
            raise RuntimeError("f's value does not depend on the variables. Was a tensor detached?")
        value.sum().backward(inputs=[v for v in self._variables() if v.requires_grad])
        return value.detach()

    def _differentiable_field(self, variables: list[Tensor]) -> list[Tensor]:
        climbing = {v for group in self._groups if group.get("maximize") for v in group["params"]}
        pairs = zip(variables, _gradients(self.f(), variables), strict=True)
        return [-gradient if v in climbing else gradient for v, gradient in pairs]


class Operator(Batchable):
    """The variational inequality of any map F: find z with ⟨F(z), u − z⟩ ≥ 0 for all feasible u.

    Args:
        F: maps a tensor to one of the same shape. It need not be differentiable.
        z0: the start. It is copied.
        constraint: the feasible set. Without one, the problem is F(z) = 0.
        batched: the first dimension of z counts independent problems, as for `Saddle`.

    Attributes:
        z: the variable.

    >>> Operator(lambda z: z - 3, torch.zeros(4)).residual()
    6.0
    """

    def __init__(
        self,
        F: Callable[[Tensor], Tensor],
        z0: Any,
        constraint: Constraint | None = None,
        *,
        batched: bool = False,
    ) -> None:
        if not callable(F):
            raise TypeError(f"F must be a function from a tensor to a tensor, not {F!r}")
        self.F = F
        self.z = real_tensor("z0", z0).clone().requires_grad_()
        super().__init__([player([self.z], constraint=constraint)], batched=batched)

    def __call__(self) -> Tensor:
        """Set `z.grad` to F(z), and return ‖F(z)‖: for a batch, each problem's."""
        self.z.grad = _checked("F", self.F, self.z.detach()).detach().to(self.z, copy=True)
        norm: Tensor = torch.linalg.vector_norm(self.z.grad.reshape(*self._batch_shape, -1), dim=-1)
        return norm

    def _differentiable_field(self, variables: list[Tensor]) -> list[Tensor]:
        return [_checked("F", self.F, self.z)]

    def _widen(self) -> None:
        """To the widest type that F takes: it may hold tensors of a narrower one."""
        for dtype in (widest(self.z), self.z.dtype, torch.get_default_dtype()):
            with suppress(RuntimeError, TypeError):
                if _checked("F", self.F, self.z.detach().to(dtype)).dtype is dtype:
                    self.z.grad, self.z.data = None, self.z.data.to(dtype)
                    return


class FixedPoint(Operator):
    """Find z = T(z), as the variational inequality of F(z) = z − T(z).

    F is monotone and 2-Lipschitz if T is nonexpansive, so the methods converge where repeating T
    does not. With a constraint, z is a fixed point of T followed by the projection. The other
    arguments are those of `Operator`.

    >>> import torch_vi as vi
    >>> result = vi.solve(FixedPoint(lambda z: 4 - z, [0.0]))  # repeating T jumps between 0 and 4
    >>> round(result.solution[0].item(), 4)
    2.0
    """

    def __init__(
        self,
        T: Callable[[Tensor], Tensor],
        z0: Any,
        constraint: Constraint | None = None,
        *,
        batched: bool = False,
    ) -> None:
        if not callable(T):
            raise TypeError(f"T must be a function from a tensor to a tensor, not {T!r}")
        self.T = T
        super().__init__(lambda z: z - _checked("T", T, z), z0, constraint, batched=batched)


class Nash(Batchable):
    """Each player minimizes a loss of its own over its own variables.

    A solution is a point at which no player can gain by a small move. It is a Nash equilibrium if
    each loss is convex in its player's variables. A call returns the losses.

    Args:
        losses: takes no arguments, and returns one scalar for each player. Or one such function
            for each player.
        players: each one's tensors or modules. Two players cannot share a tensor.
        constraints: for each player, the set of its tensors, or None.
        batched: the first dimension of each variable and loss counts independent problems, as for
            `Saddle`.

    >>> import torch_vi as vi
    >>> a, b = (torch.zeros((), dtype=torch.float64, requires_grad=True) for _ in range(2))
    >>> capacities = [vi.Box(0, 1), vi.Box(0, 10)]  # of two firms, whose outputs are a and b
    >>> game = Nash(lambda: [a * (a + b - 9), b * (a + b - 9)], [a, b], constraints=capacities)
    >>> [round(output.item(), 3) for output in vi.solve(game).solution]
    [1.0, 4.0]
    """

    def __init__(
        self,
        losses: Callable[[], Sequence[Tensor]] | Sequence[Callable[[], Tensor]],
        players: Sequence[Player],
        *,
        constraints: Sequence[Constraint | None] | None = None,
        batched: bool = False,
    ) -> None:
        if not callable(losses) and not (
            isinstance(losses, Sequence) and all(map(callable, losses))
        ):
            raise TypeError(f"losses must be a function, or one for each player, not {losses!r}")
        owned = [trained(f"player {i}", variables) for i, variables in enumerate(players)]
        if len(set().union(*owned)) < sum(map(len, owned)):
            raise ValueError("a tensor belongs to two players, but can have one owner only")
        sets = [None] * len(owned) if constraints is None else constraints
        if not isinstance(sets, Sequence) or len(sets) != len(owned):
            raise ValueError(f"constraints must list a set or None for all {len(owned)} players")
        self.losses = losses
        groups = [player(p, constraint=c) for p, c in zip(owned, sets, strict=True)]
        super().__init__(groups, batched=batched)

    @torch.enable_grad()
    def __call__(self) -> Tensor:
        self._zero_grad()
        values = self._losses()
        pairs = zip(values, self._groups, strict=True)
        backward(*((value.sum(), group["params"]) for value, group in pairs))
        return torch.stack(values, -1).detach()

    def _losses(self) -> list[Tensor]:
        values = list(self.losses() if callable(self.losses) else (f() for f in self.losses))
        if len(values) != len(self._groups):
            raise TypeError(
                "losses must give one scalar tensor for each player. Each entry of players is one "
                f"player, and there are {len(self._groups)}"
            )
        return [self._loss("losses, for each player,", value) for value in values]

    def _differentiable_field(self, variables: list[Tensor]) -> list[Tensor]:
        return [
            gradient
            for loss, group in zip(self._losses(), self._groups, strict=True)
            for gradient in _gradients(loss, [v for v in group["params"] if v.requires_grad])
        ]


def _gradients(value: Tensor, variables: list[Tensor]) -> Sequence[Tensor]:
    if not variables:
        return []
    return torch.autograd.grad(value.sum(), variables, create_graph=True, materialize_grads=True)


def _checked(name: str, function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    value = function(z.clone())  # the function may keep, return or change its argument
    if not isinstance(value, Tensor) or value.shape != z.shape:
        raise TypeError(
            f"{name} must return a tensor of z's shape {tuple(z.shape)}, but returned "
            f"{getattr(value, 'shape', value)} ({type(value).__name__})"
        )
    return value


def trained(name: str, variables: Player) -> list[Tensor]:
    tensors = parameters_of(variables)
    if not any(tensor.requires_grad for tensor in tensors):
        raise ValueError(f"{name} needs at least one tensor with requires_grad=True")
    if not all(tensor.is_leaf for tensor in tensors):
        raise ValueError(
            f"{name} has a tensor that was computed from another, such as a slice or a product. "
            "Give each player tensors of its own, as in start.detach().clone().requires_grad_()"
        )
    return tensors
