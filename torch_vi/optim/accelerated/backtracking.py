"""Accelerated mirror-prox's search for the constants L and M: Algorithm 2 of its paper."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from torch_vi._utils.distributed import LossAverager
from torch_vi.optim._core import line_search, norms
from torch_vi.optim._core.closures import Closures
from torch_vi.optim._core.point import Point
from torch_vi.tensors import PerGroup, Vector

_HEAD_START = 16
"""The sharp test starts M̂ this far below the probe's slope, since an estimate never comes down."""


class Constants(NamedTuple):
    smoothness: float
    lipschitz: float

    @classmethod
    def given(cls, settings: Mapping[str, Any]) -> "Constants":
        return cls(settings["smoothness"] or 0.0, settings["lipschitz"] or 0.0)


def unknown_constants(settings: Mapping[str, Any], *, has_smooth_part: bool) -> list[str]:
    needed = Constants._fields if has_smooth_part else ("lipschitz",)
    return [name for name in needed if settings[name] is None]


class Backtracking:
    """One iteration's search. It doubles an estimate for as long as a trial step refutes it.

    The published test of M̂ is (26), ‖H(w) − H(r)‖ ≤ M̂‖w − r‖. The proof of Theorem 2 uses it only
    to show

        ⟨H(w) − H(r), w − r⁺⟩ + (αL̂/2)‖w − r‖² ≤ (V(r, w) + V(w, r⁺))/γ,

    so the sharp rule also accepts a step that meets this. M̂ then never exceeds 2M either, and the
    theorem's bound stands as it is.

    The estimates go into the method's memory, and only once a step is accepted.
    """

    MEMORY = {"smoothness_estimate": 0.0, "lipschitz_estimate": 0.0, "first_estimate": 0.0}

    def __init__(self, z: Point, closures: Closures, unknown: Sequence[str]) -> None:
        closures.hold_sample()
        self._z = z
        self._closures = closures
        self._unknown, self._is_sharp = unknown, z.settings["backtracking"] == "sharp"
        self._estimates = Constants(z.memory["smoothness_estimate"], z.memory["lipschitz_estimate"])
        self._is_first = not any(self._estimates)
        self._rounding = line_search.Rounding(z)

    def smooth_at_middle(self) -> tuple[float, Vector]:
        """G and ∇G at the present point, which is the middle point m."""
        self._value, self._smooth = self._evaluate_smooth()
        self._middle = self._z.params.clone()
        self._smooth_norm = line_search.finite_norm(self._z, self._smooth, self._rounding.length)
        if self._is_first and "smoothness" in self._unknown:
            line_search.check_repeatable(self._z, self._smooth, self._evaluate_smooth()[1])
        return self._value, self._smooth

    def look_ahead(
        self, step_size: Callable[[Constants], float], aggregate: Vector, share: float
    ) -> tuple[PerGroup, Vector]:
        """Go from the centre r to an accepted w. Return the step size and H(w) + ∇G(m)."""
        z, memory = self._z, self._z.memory
        self._centre = z["centre"]
        self._start = line_search.repeatable(z, self._closures.monotone, check=self._is_first)
        self._start_norm = line_search.finite_norm(z, self._start)
        first_field = self._start + self._smooth
        constants = self._initial = self._probe(first_field) if self._is_first else self._estimates
        while True:
            step = z.lr * step_size(constants)
            z.params.copy_(self._centre)
            z.move(first_field, step)
            ahead = self._closures.monotone()
            field = ahead + self._smooth
            larger = self._test_lipschitz(
                ahead,
                constants,
                partial(self._is_short_enough, ahead, step, share * constants.smoothness),
            ) or self._test_smoothness(aggregate, share, constants)
            if larger is None:
                memory["smoothness_estimate"], memory["lipschitz_estimate"] = constants
                memory["first_estimate"] = memory["first_estimate"] or sum(constants)
                return step, field
            constants, change = larger
            line_search.check_growth(
                sum(constants) / (memory["first_estimate"] or sum(self._initial)), change
            )

    def _probe(self, field: Vector) -> Constants:
        """First estimates, from a short step. They have the problem's scale, and are too small."""
        z, known = self._z, Constants.given(self._z.settings)
        chosen = {name: z.settings[f"first_{name}"] for name in self._unknown}
        if all(chosen.values()):
            return known._replace(**chosen)
        slope = (float(norms.dual_norm(z, field)) or 1.0) / (1 + self._rounding.size)
        z.move(field, 0.01 / slope)
        distance = float(norms.distance(z, z.params, self._centre))
        changes = {"lipschitz": (self._closures.monotone() - self._start, self._start_norm)}
        if "smoothness" in self._unknown:
            changes["smoothness"] = (self._evaluate_smooth()[1] - self._smooth, self._smooth_norm)
        found = {}
        for name in self._unknown:
            change, norm = changes[name]
            excess = float(norms.dual_norm(z, change)) - self._rounding.of_field(norm, 0.0)
            found[name] = excess / distance if distance and 0 < excess < math.inf else 0.0
        if self._is_sharp and "lipschitz" in found:
            found["lipschitz"] /= _HEAD_START
        constants = known._replace(**{name: chosen[name] or found[name] for name in found})
        return constants if any(constants) else known._replace(**{self._unknown[-1]: 1e-6 * slope})

    def _test_lipschitz(
        self, ahead: Vector, now: Constants, is_short_enough: Callable[[float], bool]
    ) -> tuple[Constants, float] | None:
        """The test of M̂. If it fails, the next constants and the change seen."""
        z = self._z
        if "lipschitz" not in self._unknown:
            line_search.finite_norm(z, ahead)
            return None
        change, distance = norms.read(
            norms.dual_distance(z, ahead, self._start),
            norms.distance(z, z.params, self._centre),
        )
        slack = self._rounding.of_field(self._start_norm, self._initial.lipschitz)
        is_refuted = change > now.lipschitz * distance + slack
        if self._is_sharp and is_refuted and change < math.inf and is_short_enough(distance):
            return None
        if not self._rounding.is_too_steep(change, distance, now.lipschitz, slack):
            return None
        return now._replace(lipschitz=_doubled(now.lipschitz, now, change / distance)), change

    def _is_short_enough(
        self, ahead: Vector, step: PerGroup, curvature: float, distance: float
    ) -> bool:
        """The inequality that the proof needs. `curvature` is αL̂, and `distance` is ‖w − r‖."""
        z, look_ahead = self._z, self._z.params.clone()
        z.params.copy_(self._centre)
        z.move(ahead + self._smooth, step)
        product, first, second = norms.read(
            norms.dot(z, ahead - self._start, (look_ahead - z.params).mul_(z.sign)),
            norms.divergence(z, self._centre, look_ahead, step.inverse()),
            norms.divergence(z, look_ahead, z.params, step.inverse()),
        )
        z.params.copy_(look_ahead)
        return bool(product + curvature / 2 * distance**2 <= first + second)

    def _test_smoothness(
        self, aggregate: Vector, share: float, now: Constants
    ) -> tuple[Constants, float] | None:
        """(27): G(a⁺) ≤ G(m) + ⟨∇G(m), a⁺ − m⟩ + L/2·‖a⁺ − m‖². It answers as that of M̂ does."""
        if "smoothness" not in self._unknown:
            return None
        z, rounding = self._z, self._rounding
        look_ahead = z.params.clone()
        z.params.copy_(aggregate).lerp_(look_ahead, share)
        value, smooth = self._evaluate_smooth()
        shift = z.params - self._middle
        z.params.copy_(look_ahead)
        shift.mul_(z.sign)  # fields have the sign of `.grad`
        distance, slope, slope_change = norms.read(
            norms.norm(z, shift),
            norms.dot(z, self._smooth, shift),
            norms.dot(z, smooth - self._smooth, shift),
        )
        if distance == 0:
            return None

        # Both forms below are the mean curvature of G along the shift, times the distance.
        slack = rounding.of_field(self._smooth_norm, self._initial.smoothness)
        change = 2 * (value - self._value - slope) / distance
        blur = 2 * (rounding.margin * abs(self._value) + slack * rounding.size) / distance
        if abs(change - now.smoothness * distance) <= blur:
            # Near a solution the values differ by less than their rounding, and gradients do not.
            change = slope_change / distance
        if not rounding.is_too_steep(change, distance, now.smoothness, slack):
            return None
        return now._replace(smoothness=_doubled(now.smoothness, now, change / distance)), change

    def _evaluate_smooth(self) -> tuple[float, Vector]:
        average = LossAverager()  # or the processes would not all take the same branch
        with average.watching():
            value, smooth = self._closures.smooth()
        if "smoothness" not in self._unknown:
            return math.nan, smooth
        if not isinstance(value, Tensor | float | int):
            raise TypeError(
                f"smooth must return G's value for the search to use, but returned {value!r}. "
                "Return it, or give smoothness="
            )
        return average(value), smooth


def _doubled(estimate: float, constants: Constants, seen: float) -> float:
    """Twice the estimate. One that is still 0 starts at the slope that refuted it."""
    return 2 * estimate or (seen if math.isfinite(seen) else sum(constants))
