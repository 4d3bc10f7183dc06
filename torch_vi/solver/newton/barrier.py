"""Primal-dual interior steps for any game with a Jacobian.

Each bound of a box or a simplex has a slack and a multiplier, whose product is led to 0. The steps
stay inside these bounds, so F may be infinite on them. Other sets enter through their projection,
as in `natural_map`. All problems of a batch step together, each by a length of its own.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_vi.solver.flattened import Flattened
from torch_vi.solver.newton.bounds import Bounds
from torch_vi.solver.newton.jacobians import Jacobian, Jacobians, times
from torch_vi.solver.newton.moves import Equations, Iterate

_MOST_STEPS, _PATIENCE, _MOST_HALVINGS = 100, 10, 15
_TO_BOUNDARY = 0.99
_MEMORY = 5
"""A step has to beat the worst of this many errors before it, so it can leave a narrow valley."""
_FIRST_DROP, _NEXT_DROP = 1e-7, 1e-3
"""The steps pause when the error has fallen by the first factor, and then by each next one."""


class Pause(NamedTuple):
    """Where the steps have led the problems that `has_moved` marks."""

    has_moved: Tensor
    inside: Tensor
    snapped: Tensor
    """With each entry on the bound that it is tending to."""


class Barrier:
    def __init__(self, flat: Flattened, jacobians: Jacobians) -> None:
        self._flat, self._jacobians, self._bounds = flat, jacobians, Bounds(flat)
        self._weights = torch.ones((), device=flat.device)

    def pauses(
        self, z: Tensor, margin: float, is_open: Callable[[], Tensor], *, is_bold: bool
    ) -> Iterator[Pause]:
        """Step from z, moved away from each bound by `margin` times its size, until nothing gains.

        If F proves affine on a step, bold ones take it to be so up to the next pause. They then
        need no evaluations and no search, and use Mehrotra's predictor and corrector.
        """
        now = self._start(z, margin)
        error = self._error(now)
        goes_on, goal = is_open() & error.isfinite(), max(_FIRST_DROP, 100 * self._flat.eps) * error
        has_moved, is_active = goes_on, torch.zeros_like(now.slacks, dtype=torch.bool)
        bars, length = deque[Tensor](maxlen=_MEMORY), torch.zeros_like(error)
        record, idle = error, torch.zeros_like(error)
        is_affine, first = False, None
        for step in range(_MOST_STEPS):
            if (chosen := goes_on & (error > goal)).any():
                if not is_affine:
                    jacobian, was_known = self._jacobians.at(now.z, now.field, chosen)
                    is_affine = is_bold and was_known and step > 0
                    first = jacobian.own_slopes if first is None else first
                    self._discount_steep_entries(first, jacobian.own_slopes)
                before, equations = now, Equations(self._flat, self._bounds, now, jacobian, chosen)
                if is_affine:
                    now, length = self._bold_step(now, equations, jacobian)
                else:
                    now, length = self._careful_step(now, equations, length, bars)
                # A bound is active if its slack shrinks faster than its multiplier, in any units.
                shrinks = now.slacks * before.multipliers < now.multipliers * before.slacks
                is_active = shrinks.where((length > 0)[:, None, None], is_active)
                error = self._error(now)
                is_record = error < 0.7 * record
                record, idle = error.where(is_record, record), (idle + chosen) * ~is_record
                goes_on = goes_on & ~(chosen & (length == 0)) & (idle < _PATIENCE)
            if step == _MOST_STEPS - 1 or not (goes_on & (error > goal)).any():
                yield Pause(has_moved, now.z, self._bounds.snapped(now.z, is_active))
                has_moved = goes_on = goes_on & is_open() & (error > 0)
                if not goes_on.any():
                    return
                goal, is_affine = _NEXT_DROP * error, False
                now = self._iterate(now.z, now.multipliers, now.levels, self._flat.field_at(now.z))

    def _start(self, z: Tensor, margin: float) -> Iterate:
        bounds, sizes = self._bounds, self._flat.over_variables(z.abs(), "mean")
        margins = margin * sizes.masked_fill(sizes < 1e-8, 1.0)
        z = bounds.inside(z, margins, min(margin, 0.5))
        field, slacks = self._flat.field_at(z), bounds.slacks(z)
        # Where F happens to vanish for the entries with bounds, the others tell the loss's size.
        reaches, pulls = sizes + margins, field.abs()
        own = (slacks.minimum(reaches[:, None]) * pulls[:, None] * bounds.exists).sum((1, 2))
        products = (own / bounds.counts).maximum(0.1 * (reaches * pulls).mean(1))
        products.masked_fill_(products == 0, 1e-8)
        multipliers = products[:, None, None] * bounds.exists / slacks
        self._weights = torch.ones_like(z)
        return self._iterate(z, multipliers, z.new_zeros(len(z), len(bounds.sums)), field)

    def _iterate(self, z: Tensor, multipliers: Tensor, levels: Tensor, field: Tensor) -> Iterate:
        bounds = self._bounds
        errors = field - (bounds.signs * multipliers).sum(1) - levels @ bounds.sums
        if bounds.has_curves:
            errors = self._flat.natural_map(z, field).where(bounds.is_curved, errors)
        return Iterate(z, multipliers, levels, field, bounds.slacks(z), errors)

    def _discount_steep_entries(self, first_slopes: Tensor, slopes: Tensor) -> None:
        """Near its bound, a logarithm has large errors that a tiny move would remove."""
        weights = (first_slopes / slopes).nan_to_num(1, 1).clamp_max(1).sqrt()
        self._weights = weights.where(self._bounds.exists.any(1) & (first_slopes > 0), 1.0)

    def _error(self, now: Iterate, target: Tensor | float = 0.0) -> Tensor:
        """Of all equations, if each product of a slack and its multiplier should be `target`."""
        errors, excess = self._weights * now.errors, (now.products - target).flatten(1)
        return torch.hypot(vector_norm(errors, dim=1), vector_norm(excess, dim=1))

    def _target(self, now: Iterate, share: Tensor) -> Tensor:
        """For each bound, this share of the problem's mean product."""
        means = now.products.sum((1, 2)) / self._bounds.counts
        return (share * means)[:, None, None] * self._bounds.exists

    def _bold_step(
        self, now: Iterate, equations: Equations, jacobian: Jacobian
    ) -> tuple[Iterate, Tensor]:
        products = now.products
        guess = equations.solve(products)
        reach = now.reach(guess, 1.0)[:, None, None]
        left = now.slacks.addcmul(reach, guess.slacks)
        left *= now.multipliers.addcmul(reach, guess.multipliers)
        share = (left.sum((1, 2)) / products.sum((1, 2))).nan_to_num(0).clamp(0, 1) ** 3
        move = equations.solve(
            products.addcmul(guess.slacks, guess.multipliers) - self._target(now, share)
        )
        length = now.reach(move, _TO_BOUNDARY)
        z, multipliers, levels = now.advanced(move, length)
        field = now.field + times(jacobian.matrix, z - now.z)
        return self._iterate(z, multipliers, levels, field), length

    def _careful_step(
        self, now: Iterate, equations: Equations, last_length: Tensor, bars: deque[Tensor]
    ) -> tuple[Iterate, Tensor]:
        """Backtrack until the error is below the highest bar. A length of 0 says that it is not."""
        target = self._target(now, torch.where(last_length > 0.9, 0.05, 0.2))
        move = equations.solve(now.products - target)
        bars.append(self._error(now, target))
        bar, length = torch.stack([*bars]).amax(0), now.reach(move, _TO_BOUNDARY)
        descent = -(now.errors * move.z).sum(1)
        for halvings in range(_MOST_HALVINGS + 1):
            z, multipliers, levels = now.advanced(move, length)
            trial = self._iterate(z, multipliers, levels, self._flat.field_at(z))
            # Where F levels off, its size hardly shows that a step went far past its mark.
            overshoots = (descent > 0) & ((trial.errors * move.z).sum(1) > descent / 2)
            limit = torch.where(overshoots, 0.7 * bars[-1], (1 - 1e-4 * length) * bar)
            fails = (length > 0) & ~(self._error(trial, target) < limit)
            if not fails.any():
                break
            # The last round puts the problems that still fail back where they were.
            length = torch.where(fails, length / 2 if halvings < _MOST_HALVINGS - 1 else 0, length)
        return trial, length
