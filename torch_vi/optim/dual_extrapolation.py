"""Nesterov's dual extrapolation: extragradient whose anchor comes from all values of F so far."""

from collections.abc import Sequence
from typing import Any, Unpack

from torch_vi._utils import checks
from torch_vi.optim._core import refusals
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.method import Method, Phase
from torch_vi.optim._core.options import Options, Params
from torch_vi.optim._core.point import Point
from torch_vi.optim._core.refusals import Feature
from torch_vi.optim._core.state import ANCHOR, MEAN_FIELD
from torch_vi.tensors import PerGroup, Scalar, Vector, is_nonzero, largest
from torch_vi.tensors.scalars import quotient


class DualExtrapolation(Method):
    """Sum the values of F, and step from the start along that sum.

        y  = P_x(γF(x))
        x⁺ = P_z₀(Σ γF(y))    the parameters hold x, and z₀ is the start

    If F is monotone and L-Lipschitz and γ ≤ 1/L, `output="average"`, the mean of the y, has a gap
    of at most Ω/Σγ. Ω is the largest Bregman distance from the start.

    With `monotonicity` μ it is the form of Nesterov and Scrimali, for γ = 1/L. The first y is the
    start, and each later one has γμ times the weight of all before it:

        x⁺ = Π(weighted mean of y − F(y)/μ)

    After k + 1 iterations, the weighted mean of the y then has ½μ‖ȳ − z*‖² ≤ (L/μ)²·g·
    exp(−k/(1 + L/μ)), where g is the largest ⟨F(u), z₀ − u⟩ + ½μ‖u − z₀‖² in the set.

    Two calls per iteration, and three stored vectors.

    Args:
        monotonicity: μ, if F is μ-strongly monotone.

    See `Method` for the other arguments.

    >>> import torch_vi as vi
    >>> game = vi.games.MatrixGame([[3.0, -1.0], [-2.0, 1.0]], geometry="entropy")
    >>> opt = DualExtrapolation(game.param_groups(), lr=1 / game.lipschitz, output="average")
    >>> for _ in range(500):
    ...     _ = opt.step(game)
    >>> with opt.output():
    ...     game.gap() < 0.01
    True

    Nesterov (2007), *Dual extrapolation and its applications to solving variational inequalities
    and related problems*, <https://doi.org/10.1007/s10107-006-0034-z>. Nesterov and Scrimali
    (2011), *Solving strongly monotone variational and quasi-variational inequalities*.
    """

    _family = "dual-extrapolation"
    _slots = (MEAN_FIELD,)
    _points = (ANCHOR, "centre")
    _settings = {"monotonicity": (None, checks.optional(checks.positive))}
    _refuses = refusals.MAY_REST | {
        Feature.BASE: "it steps along a sum of values of F, not along one",
        Feature.DECOUPLED_DECAY: "it steps from the start, not from the present point",
    }

    def __init__(
        self,
        params: Params,
        lr: float | None = None,
        *,
        monotonicity: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr, "monotonicity": monotonicity, **options})

    def _new_memory(self) -> dict[str, Any]:
        return {f"total_step_{index}": 0.0 for index in range(len(self.param_groups))}

    def _phases(self) -> Sequence[Phase]:
        return self._extrapolate, self._update

    def _extrapolate(self, z: Point, field: Vector) -> None:
        z.remember()
        if z.settings["monotonicity"] and not is_nonzero(z.progress.age):
            z.project(field)
        else:
            z.move(field, z.lr)

    def _update(self, z: Point, field: Vector) -> None:
        is_strong = z.settings["monotonicity"]
        share, reach = self._weigh_strongly(z) if is_strong else self._weigh(z)
        mean = z[MEAN_FIELD]
        mean.off(field).mul_(1 - share)  # what has no gradient counts as zero
        mean.lerp_(field, share)
        z.go_back()
        z.params.copy_(z["centre"].on(field))
        z.move(mean.on(field), reach)

    def _weigh(self, z: Point) -> tuple[Scalar, Scalar]:
        """This y's share of the mean of F, and how far to step along that mean."""
        totals = PerGroup([])
        for index, step in enumerate(z.lr.values):
            name = f"total_step_{index}"
            z.memory[name] = step + (z.memory[name] if is_nonzero(z.progress.age) else 0.0)
            totals.values.append(z.memory[name])
        self._record(z, z.params, z.lr)
        return z.lr * totals.inverse(), totals

    def _weigh_strongly(self, z: Point) -> tuple[Scalar, Scalar]:
        modulus = z.settings["monotonicity"]
        gain = modulus * largest(z.lr)
        share = gain / (1 + gain) if is_nonzero(z.progress.age) else 1.0
        self._record(z, z.params, share, discount=1 - share)
        z["centre"].lerp_(z.params, share)
        # Groups with a smaller lr take shorter steps, as they do in the other half-step.
        return share, z.lr * quotient(1.0, gain)

    def _check_group(self, group: Group) -> None:
        modulus = group.options["monotonicity"]
        if modulus and not group.prox.is_euclidean:
            raise ValueError("monotonicity needs the Euclidean geometry: leave one of them out")
        if modulus and group.options["policy"] is None and modulus * group.read_lr() > 1 + 1e-9:
            raise ValueError(
                f"monotonicity is {modulus}, above L = 1/lr = {1 / group.read_lr()}. No "
                "operator has μ > L: set lr to 1/L"
            )
