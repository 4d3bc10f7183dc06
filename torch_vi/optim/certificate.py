"""Accelerated mirror-prox's measure of accuracy on a set that may be unbounded."""

from typing import NamedTuple

from torch import Tensor, no_grad

from torch_vi.constraints.geometry import EUCLIDEAN
from torch_vi.optim.iterate import Iterate
from torch_vi.optim.player import Player
from torch_vi.tensors import PerGroup


class Certificate(NamedTuple):
    """A pair (v, ε) for the point a, after Monteiro and Svaiter. For every u of the set,

        G(a) − G(u) + J(a) − J(u) + ⟨H(u), a − u⟩ ≤ ⟨v, a − u⟩ + ε.

    So a has a gap of at most ε once v is subtracted from F. This relies on the constants that were
    given: with too small an L or M, nothing is proven.
    """

    perturbation: list[Tensor]
    """v, as one tensor for each parameter."""
    norm: float
    """‖v‖."""
    epsilon: float
    is_estimate: bool
    """True if there was noise, or `lr` was above 1 or changed. Then the pair is not a proof."""


@no_grad()
def certify(z: Iterate, weights: PerGroup, *, is_proven: bool) -> Certificate:
    """From the proof of the paper's Theorem 3. `weights` is α/γ of the last iteration."""
    start, centre, point = z["start"], z["centre"], z.point
    perturbation = (start - centre).mul_(weights)
    # ‖start − a‖² − ‖centre − a‖², in a form that does not cancel
    epsilon = z.dot(perturbation, (start - point) + (centre - point)) / 2
    return Certificate(list(perturbation), z.norm(perturbation), max(epsilon, 0.0), not is_proven)


def check_certifiable(player: Player) -> None:
    is_plain = player.group["base"] == "sgd" and not player.group["decoupled_weight_decay"]
    if player.prox.geometry is not EUCLIDEAN or not is_plain:
        raise ValueError(
            "horizon= and its certificate need plain Euclidean steps. Leave out horizon, or else "
            "base, decoupled_weight_decay and the entropy geometry"
        )
