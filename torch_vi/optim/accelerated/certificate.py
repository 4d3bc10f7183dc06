"""Accelerated mirror-prox's measure of accuracy on a set that may be unbounded."""

from typing import NamedTuple

from torch import Tensor, no_grad

from torch_vi.optim._core import norms
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.point import Point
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
def certify(z: Point, weights: PerGroup, *, is_proven: bool) -> Certificate:
    """From the proof of the paper's Theorem 3. `weights` is α/γ of the last iteration."""
    point = z.params
    start, centre = (point.clone().copy_(z[name]) for name in ("start", "centre"))
    perturbation = (start - centre).mul_(weights)
    # ‖start − a‖² − ‖centre − a‖², in a form that does not cancel
    product = norms.dot(z, perturbation, (start - point) + (centre - point))
    norm, twice_epsilon = norms.read(norms.norm(z, perturbation), product)
    in_order = [part[position] for part in perturbation.parts for position in sorted(part)]
    return Certificate(in_order, norm, max(twice_epsilon / 2, 0.0), not is_proven)


def check_certifiable(group: Group) -> None:
    is_plain = group.options["base"] == "sgd" and not group.options["decoupled_weight_decay"]
    if not group.prox.is_euclidean or not is_plain:
        raise ValueError(
            "horizon= and its certificate need plain Euclidean steps. Leave out horizon, or else "
            "base, decoupled_weight_decay and the entropy geometry"
        )
