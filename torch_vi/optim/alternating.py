"""Methods in which the players do not all move at once."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Unpack

from torch_vi._utils import checks
from torch_vi.optim._core import own_steps
from torch_vi.optim._core.method import Method, Phase
from torch_vi.optim._core.options import Options, Params
from torch_vi.optim._core.point import Point
from torch_vi.optim._core.state import ANCHOR
from torch_vi.optim.lookahead import Lookahead
from torch_vi.tensors import Vector, is_nonzero


class AlternatingDescentAscent(Method):
    """One group after another takes its gradient steps, and sees the moves made before it.

        zᵢ ← P_zᵢ(γFᵢ(z))    `steps` times, for i = 1, 2, … in the order of the groups

    With `base="adam"` this is the classic way to train a GAN. On a bilinear game it circles the
    solution where simultaneous steps spiral away, so its average converges.

    One call for each step of each group, and one stored vector. `active_blocks` names the group
    whose turn it is.

    Args:
        steps: how many steps a group takes in its turn, such as 5 for a critic's group.

    See `Method` for the other arguments.

    >>> import torch_vi as vi
    >>> game = vi.games.Bilinear([[1.0]], x0=[1.0])
    >>> opt = AlternatingDescentAscent(game.param_groups(), lr=1.0, output="average")
    >>> for _ in range(600):
    ...     _ = opt.step(game)
    >>> with opt.output():
    ...     game.residual() < 1e-9
    True

    Goodfellow et al. (2014), *Generative adversarial nets*, <https://arxiv.org/abs/1406.2661>,
    Algorithm 1.
    """

    _family = "alternating-descent-ascent"
    _points = (ANCHOR,)
    _options = {"steps": (1, checks.count)}
    _memory = {"passed": 0}  # one bit for each group whose turn found no gradient
    _takes_turns = _takes_plain_steps = True

    def __init__(
        self, params: Params, lr: float | None = None, *, steps: int = 1, **options: Unpack[Options]
    ) -> None:
        super().__init__(params, {"lr": lr, "steps": steps, **options})

    @property
    def active_blocks(self) -> tuple[int, ...]:
        turns = self._turns()
        return (turns[min(self.phase, len(turns) - 1)],)  # a script may have cut the turns

    def _turns(self) -> list[int]:
        return [i for i, group in enumerate(self.param_groups) for _ in range(group["steps"])]

    def _phases(self) -> Sequence[Phase]:
        *early, last = self._turns()
        return [*(partial(self._turn, block) for block in early), partial(self._last_turn, last)]

    def _turn(self, block: int, z: Point, field: Vector) -> None:
        if not z.progress.phase:
            z.remember()
            z.memory["passed"] = 0
        self._check_order(z, block, field)
        own_steps.take(z, field.only({block}))

    def _check_order(self, z: Point, block: int, field: Vector) -> None:
        """A loop that takes the players in another order would train each on the other's loss."""
        passed = [i for i in range(len(z.groups)) if z.memory["passed"] & (1 << i)]
        if late := [i for i in passed if i != block and field.parts[i]]:
            raise RuntimeError(
                f"group {late[0]} had no gradient in its turn, but has one in group {block}'s. The "
                "groups move in their order: list them as the loop takes them, or ask "
                "opt.active_blocks whose turn it is"
            )
        if not field.parts[block]:
            z.memory["passed"] |= 1 << block

    def _last_turn(self, block: int, z: Point, field: Vector) -> None:
        self._turn(block, z, field)
        self._record(z, z.params, z.lr)


class LookaheadMinmax(AlternatingDescentAscent):
    """`AlternatingDescentAscent` with `lookahead=vi.Lookahead()`, as its authors train GANs.

        zᵢ ← P_zᵢ(γFᵢ(z))                      for one group after another
        z ← slow + ½(z − slow),    slow ← z    after every fifth iteration

    Two stored vectors.

    >>> import torch_vi as vi
    >>> game = vi.games.Bilinear([[1.0]], x0=[1.0])
    >>> opt = LookaheadMinmax(game.param_groups(), lr=0.5)
    >>> for _ in range(100):
    ...     _ = opt.step(game)
    >>> game.residual() < 1e-9
    True

    Chavdarova, Pagliardini, Stich, Fleuret and Jaggi (2021), *Taming GANs with Lookahead-Minmax*,
    <https://arxiv.org/abs/2006.14567>.
    """

    def __init__(
        self, params: Params, lr: float | None = None, *, steps: int = 1, **options: Unpack[Options]
    ) -> None:
        options["lookahead"] = options.get("lookahead") or Lookahead()
        super().__init__(params, lr, steps=steps, **options)


class OneSidedExtraGradient(Method):
    """Korpelevich's step in which only one player, y, looks ahead.

        ȳ  = P_y(γF_y(x, y))
        x⁺ = P_x(γF_x(x, ȳ))
        y⁺ = y + q(ȳ − y)

    It suits a Lagrangian, with the multipliers as y. Each call needs one player's gradient only,
    and `active_blocks` says whose. On a bilinear game it converges linearly if γ is small enough.
    Two calls per iteration, and one stored vector.

    Args:
        relaxation: q, between 0 and 1, also for a single group.
        leads: set it to True in the groups that make up y. By default, y is the last group.

    See `Method` for the other arguments.

    >>> import torch_vi as vi
    >>> game = vi.games.Bilinear([[1.0]], x0=[1.0])
    >>> opt = OneSidedExtraGradient(game.param_groups(), lr=1.0)
    >>> for _ in range(100):
    ...     _ = opt.step(game)
    >>> game.residual() < 1e-9
    True

    Korpelevich (1983), *Extrapolational gradient methods and their connection with modified
    Lagrangians*. It is described in the survey <https://arxiv.org/abs/2208.13592>.
    """

    _family = "one-sided-extragradient"
    _points = (ANCHOR,)
    _options = {"relaxation": (0.5, checks.fraction), "leads": (False, checks.flag)}
    _memory = {"default_leader": -1}

    def __init__(
        self,
        params: Params,
        lr: float | None = None,
        *,
        relaxation: float = 0.5,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr, "relaxation": relaxation, **options})

    @property
    def active_blocks(self) -> tuple[int, ...]:
        leaders = self._leaders()
        followers = tuple(i for i in super().active_blocks if i not in leaders)
        return followers if self.phase and followers else leaders

    def _leaders(self) -> tuple[int, ...]:
        chosen = tuple(i for i, group in enumerate(self.param_groups) if group["leads"])
        # A group that is added in mid-run does not take the lead over.
        known, last = self._progress().memory.get("default_leader", -1), len(self.param_groups) - 1
        return chosen or (known if 0 <= known < last else last,)

    def _phases(self) -> Sequence[Phase]:
        return self._lead, self._follow

    def _lead(self, z: Point, field: Vector) -> None:
        if not is_nonzero(z.progress.iteration) and len(self._leaders()) == len(z.groups):
            warnings.warn(
                "every group leads and none follows, so this is plain descent-ascent. Give each "
                "player a group of its own",
                stacklevel=1,
            )
        z.move(field.only(self._leaders()), z.lr, remember=True)
        if z.memory["default_leader"] < 0:
            z.memory["default_leader"] = len(z.groups) - 1

    def _follow(self, z: Point, field: Vector) -> None:
        leaders = z.params.only(self._leaders())
        z.move(field.off(leaders), z.lr)
        self._record(z, z.params, z.lr)
        leaders.lerp_(z.anchor, 1 - z.option("relaxation"))
        z.project(leaders.on(z.moved()))  # the start may be outside the set
