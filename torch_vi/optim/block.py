"""Methods that move one randomly drawn block, which is a parameter group, in each iteration."""

import bisect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import torch

from torch_vi._utils import checks, draws
from torch_vi.optim import refusals
from torch_vi.optim.iterate import Iterate
from torch_vi.optim.method import ANCHOR, Method, Phase
from torch_vi.optim.operator_extrapolation import extrapolated_move
from torch_vi.optim.options import Options, Params
from torch_vi.optim.player import Player
from torch_vi.tensors import PerGroup, Scalar, Vector

_PROBABILITY = {"probability": (1.0, checks.positive)}


class BlockMethod(Method):
    """What the block methods share: the draws, which follow from a saved seed."""

    _refuses = refusals.MAY_REST

    def __init__(
        self, params: Params, defaults: Mapping[str, Any], generator: torch.Generator | None
    ) -> None:
        super().__init__(params, defaults, memory={"seed": draws.seed_from(generator)})

    def _draw(self, iteration: int) -> int:
        """The block that moves after this many iterations."""
        edges = list(itertools.accumulate(group["probability"] for group in self.param_groups))
        position = edges[-1] * draws.uniform(self._run.memory["seed"], "block", iteration)
        return bisect.bisect(edges, position, hi=len(edges) - 1)

    def _blocks(self) -> int:
        return len(self.param_groups)

    def _check_group(self, player: Player) -> None:
        super()._check_group(player)
        policy = self._run.policy
        is_uniform = player.group["probability"] == self.param_groups[0]["probability"]
        if policy is not None and policy._needs_equal_blocks and not is_uniform:
            raise ValueError(
                f"{type(policy).__name__} holds for equally likely blocks only. Leave "
                "probability out, or choose the step sizes yourself"
            )


class BlockOperatorExtrapolation(BlockMethod):
    """`OperatorExtrapolation` on one block i at a time.

        zᵢ⁺ = P_zᵢ(γ[Fᵢ(z) + λ(Fᵢ(z) − Fᵢ(z⁻))])    z⁻ is the previous iterate

    Use it where a block of F is much cheaper than all of it, or where F can be updated after the
    move of one block, as an affine F can. Fᵢ(z⁻) has to be computed one iteration early, so
    `active_blocks` names the block that moves now and the one that moves next. A closure may
    compute those alone.

    The policies `BlockStronglyMonotone` and `BlockMonotone` give the guarantees. The exponent of θ
    in the paper's Corollary 4.3 should read t. One call per iteration, and one stored vector.

    Args:
        optimism: λ, also for a single group. By default it is 1/(the block's probability).
        generator: seeds the draws. By default they follow `torch.manual_seed`.

    A group's option `probability` is its weight in the draw, 1 by default. See `Method` for the
    other arguments.

    >>> import torch_vi as vi
    >>> game = vi.games.Bilinear([[1.0]], x0=[1.0])
    >>> opt = BlockOperatorExtrapolation(
    ...     game.param_groups(),
    ...     policy=vi.policies.BlockMonotone(game.lipschitz),
    ...     generator=torch.Generator().manual_seed(0),
    ...     output="average",
    ... )
    >>> for _ in range(1000):
    ...     _ = opt.step(game)
    >>> with opt.output():
    ...     game.residual() < 0.1
    True

    Kotsalis, Lan and Li, *Simple and optimal methods for stochastic variational inequalities, I:
    operator extrapolation*, Algorithm 3.
    """

    _family = "block-operator-extrapolation"
    _slots = ("previous",)
    _options = {**_PROBABILITY, "optimism": (None, checks.optional(checks.non_negative))}

    def __init__(
        self,
        params: Params,
        lr: float | None = None,
        *,
        optimism: float | None = None,
        generator: torch.Generator | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr, "optimism": optimism, **options}, generator)

    @property
    def active_blocks(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(self._now_and_next()))

    def _now_and_next(self) -> tuple[int, int]:
        # A draw that has been announced stands, even if a group was added since.
        now = self._run.memory.get("next")
        return self._draw(0) if now is None else now, self._draw(self.iteration + 1)

    def _phases(self) -> Sequence[Phase]:
        return (self._update,)

    def _update(self, z: Iterate, field: Vector) -> None:
        now, following = self._now_and_next()
        moving, upcoming = field.only({now}), field.only({following})
        memory = self._run.memory
        if memory.get("was_left_out") and moving.off(z.newcomers(moving)):
            memory.update(was_left_out=False, is_plain=True)  # so that the run can go on
            raise RuntimeError(
                f"block {now} had no gradient in the last call, and this step needs it. Compute "
                "every block in opt.active_blocks, with zeros for one that the loss does not use"
            )
        weights = z.option("probability")
        optimism = z.option("optimism", default=weights.inverse() * sum(weights.values))
        if memory.pop("is_plain", False):
            z.steps = z.steps._replace(optimism=0.0)
        extrapolated_move(z, moving, z.lr, optimism)
        if following != now:
            z.direction(upcoming, out=z["previous"])
        is_trained = any(p.requires_grad for p in self.param_groups[following]["params"])
        memory.update(next=following, was_left_out=is_trained and not upcoming)
        self._record(z, z.point, z.lr)

    def _closing_weight(self, z: Iterate) -> Scalar:
        return z.lr * (self._blocks() - 1)  # (4.20) counts the last iterate b times


class BlockMirrorProx(BlockMethod):
    """`ExtraGradient` on one block i at a time, with a sample of its own for each call.

        wᵢ  = P_zᵢ(γFᵢ(z))    the other blocks of w are z's
        zᵢ⁺ = P_zᵢ(γFᵢ(w))

    Use it for a game of very many players, or a model that is too large to move at once. A closure
    may compute the block in `active_blocks` alone. The look-ahead does not see the other blocks'
    moves, so it needs a strictly monotone F or a convex loss: a bilinear game is not enough.

    The policies `Harmonic` and `InverseSqrt` give the guarantees. `output="average"` is over the
    z, and with a single block over the w. The paper's recursion (25) should add the next step's
    weight. Two calls per iteration, and one stored vector.

    Args:
        generator: seeds the draws. By default they follow `torch.manual_seed`.

    A group's option `probability` is its weight in the draw, 1 by default. See `Method` for the
    other arguments.

    >>> blocks = [torch.zeros(1, requires_grad=True) for _ in range(3)]
    >>> opt = BlockMirrorProx([{"params": [block]} for block in blocks], lr=0.5)
    >>> def closure():
    ...     (i,) = opt.active_blocks
    ...     blocks[i].grad = blocks[i].detach() - i
    >>> for _ in range(300):
    ...     opt.step(closure)
    >>> [round(block.item(), 4) for block in blocks]
    [0.0, 1.0, 2.0]

    Yousefian, Nedić and Shanbhag, *On stochastic mirror-prox algorithms for stochastic Cartesian
    variational inequalities*, Algorithm 1.
    """

    _family = "block-mirror-prox"
    _slots = (ANCHOR,)
    _options = _PROBABILITY

    def __init__(
        self,
        params: Params,
        lr: float | None = None,
        *,
        generator: torch.Generator | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr, **options}, generator)

    @property
    def active_blocks(self) -> tuple[int, ...]:
        return (self._draw(self.iteration),)

    def _away(self, z: Iterate) -> Vector:
        return z.point.only(self.active_blocks)

    def _phases(self) -> Sequence[Phase]:
        return self._extrapolate, self._update

    def _extrapolate(self, z: Iterate, field: Vector) -> None:
        z.move(field.only(self.active_blocks), z.lr)

    def _update(self, z: Iterate, field: Vector) -> None:
        if self._blocks() == 1:
            self._record(z, z.point, z.lr)
        self._come_back(z)
        if self._blocks() > 1:
            self._record(z, z.point, z.lr)
        z.move(field.only(self.active_blocks), z.lr)

    def _closing_weight(self, z: Iterate) -> PerGroup | None:
        return z.lr if self._blocks() > 1 else None
