"""One optimizer for neural min-max problems that needs no tuning."""

from typing import Any, Literal, Unpack

from torch_vi.optim._core.options import AutoOptions, Params, listed
from torch_vi.optim.bases import editions
from torch_vi.optim.descent_ascent import GradientDescentAscent


class AutoMinMax(GradientDescentAscent):
    """Takes the place of each player's Adam, in a loop that stays as it is.

        z⁺ = P_z(γ·Adam(W·F(z))),    γ = lr·min(1, k/10) / (0.6·√(1 + Σ lr²/0.006))

    W shrinks each matrix's gradient along the few directions in which it has been largest. The sum
    runs over the steps before the k-th, so a small `lr` stays nearly constant, and a large one soon
    falls. After every five steps, `Lookahead` takes back 0.4 of them. Each tensor's step also
    follows its number of inputs and the size of its entries.

    An adversary has no momentum. If it is a network, it starts slower, speeds up while it lags, and
    its matrices decay, so that it stays smooth. If it is vectors or a single tensor, such as
    Lagrange multipliers, its step grows with its size, and gains a term in the change of F that
    damps circling.

    Use it for GANs and other games between networks, and for training under constraints. It is a
    heuristic, with no guarantee. One call per iteration. Three stored vectors, or four for
    multipliers, and two thin matrices for each side of a matrix.

    Args:
        lr: on Adam's scale, and 0.015 by default. To fine-tune, give the one that Adam would get.
        adversary: whether this is the critic, or the multipliers. It is also a group's option. It
            names the role and does not negate the gradient, which `maximize` does. With True, a
            group's shapes decide which of the two it is. "critic" or "multipliers" states that.
        edition: 2 by default. 1 takes the steps of the first release, with whole eigenbases in
            place of W. `max_side` and `refresh_every` belong to it, and select it. A loaded state
            keeps the edition that it began with.
        betas: (0.5, 0.95) by default, (0, 0.9) for a critic, and (0, 0.999) for multipliers.

    docs/auto.md describes each part. See `Method` for the other arguments.

    >>> import torch
    >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    >>> x_opt, y_opt = AutoMinMax([x]), AutoMinMax([y], adversary=True, maximize=True)
    >>> for _ in range(1000):
    ...     for opt in (y_opt, x_opt):
    ...         opt.zero_grad()
    ...         (x * y).backward()
    ...         opt.step()
    >>> abs(x.item()) + abs(y.item()) < 0.03
    True

    It builds on Vyas et al. (2024), *SOAP: improving and stabilizing Shampoo using Adam*,
    <https://arxiv.org/abs/2409.11321>, and Chavdarova et al. (2021), *Taming GANs with
    Lookahead-Minmax*, <https://arxiv.org/abs/2006.14567>.
    """

    _family = "auto"

    def __init__(
        self,
        params: Params,
        lr: float | None = None,
        *,
        adversary: bool | Literal["critic", "multipliers"] = False,
        **options: Unpack[AutoOptions],
    ) -> None:
        params, given = listed(params), {"lr": lr, "adversary": adversary, **options}
        super().__init__(params, **with_defaults(given, params))


def with_defaults(options: dict[str, Any], groups: Any) -> dict[str, Any]:
    """The options with which any method takes the steps of `AutoMinMax` on these groups."""
    if options.get("base", "auto") != "auto":
        raise ValueError("AutoMinMax is its own base. Leave base out, or choose another method")
    edition = editions.of_optimizer(options, groups)
    usual = {"base": "auto", "edition": edition, "lookahead": editions.EDITIONS[edition].lookahead}
    has_lr = options.get("lr") is not None or options.get("policy")
    return usual | options | ({} if has_lr else {"lr": editions.LR})
