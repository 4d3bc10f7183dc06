"""Whether a point is near a solution, whatever the units of its variables and losses.

A small residual does not show that. It is as small for a loss in tiny units, or for a multiplier of
1e-7 on a constraint in large ones. So each entry of F is also held against the size of the terms
that cancel in it. Their size shows in how F responds if each variable changes by a small share of
itself. A point is near if such a change could account for all that is left of F.
"""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_vi.solver.flattened import AUTOGRAD_FAILS, Flattened

_PROBES = 3
CALLS = _PROBES + 2
_MANY_ENTRIES, _LEAST_OF_MANY = 64, 1e-3
"""The entries of a large tensor share a unit, so none counts as below this share of the largest."""


class Nearness(NamedTuple):
    is_near: Tensor
    rounding: Tensor
    """About the residual that the rounding of F's terms leaves."""


def share_for(tol: float) -> float:
    """The share of itself by which a variable may be off."""
    return min(0.1, max(1e-4, float(tol**0.5) / 10))


def nearness(flat: Flattened, tol: float) -> Nearness:
    """Of the game's present point, for each problem."""
    z, share = flat.point(), max(share_for(tol), 8 * flat.eps)
    try:
        field, sizes = flat.field_at(z), _sizes(flat, z, share)
        terms = field.abs() + _responses(flat, z, field, share * sizes) / share
        sizes, steps = _scales(flat, sizes, terms)
        is_off = ~(flat.natural_map(z, field, steps).abs() <= share * sizes)

        # A small entry or a multiplier may be on its way to a bound, if no other entry feels that.
        pushes = z - flat.project(z - field)
        is_stopped = flat.is_separable & (pushes.abs() < field.abs() / 2)
        is_close = pushes.abs() <= share * flat.over_variables(z.abs(), "amax")
        is_close |= flat.by_variable(["adversary" in group for group in flat.groups])
        if (is_leaving := is_off & is_stopped & is_close & (pushes != 0)).any():
            later = flat.field_at(z - pushes * is_leaving / 2)
            is_off |= ~(flat.natural_map(z, later, steps).abs() <= share * sizes)
    finally:
        flat.move_to(z)
    is_held = is_stopped & (pushes == 0)
    rounding = 4 * flat.eps * vector_norm(terms.masked_fill(is_held, 0.0), dim=1)
    return Nearness(~(is_off & ~is_leaving).any(1).cpu(), rounding.cpu())


def _sizes(flat: Flattened, z: Tensor, share: float) -> Tensor:
    """Each entry's own size, with floors for those that rounding keeps from being exactly 0.

    A multiplier's unit is a loss's over a constraint's, and may be any. So it has no floor.
    """
    is_multiplier = [
        "adversary" in group or ("maximize" in group and "constraint" in group)
        for group in flat.groups
    ]
    is_large = flat.by_variable([size > _MANY_ENTRIES for size in flat.sizes])
    floors = (
        _LEAST_OF_MANY * flat.over_variables(z.abs(), "amax") * is_large + 16 * flat.eps / share
    )
    return z.abs() + floors.masked_fill(flat.by_variable(is_multiplier), 1e-100)


def _responses(flat: Flattened, z: Tensor, field: Tensor, changes: Tensor) -> Tensor:
    """The most that each entry of F moved when z moved at random, by about `changes`."""
    generator, responses = torch.Generator().manual_seed(0), torch.zeros_like(z)
    for _ in range(_PROBES):
        draws = torch.rand(z.shape[1], generator=generator, device="cpu").to(z) - 0.5
        # Half of a feasible move keeps off the bounds, where F may be infinite.
        probe = z.lerp(flat.project(z + 2 * (draws + draws.sign() / 2) * changes), 0.5)
        with suppress(*AUTOGRAD_FAILS):
            responses = responses.maximum((flat.field_at(probe) - field).abs().nan_to_num(0, 0))
    return responses


def _scales(flat: Flattened, sizes: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """The sizes, and the steps in which F's terms would move each entry by its size.

    A set such as a simplex needs one step for all its entries, and the large ones decide it.
    """
    if not flat.is_separable.all():
        weights = sizes / flat.over_variables(sizes, "sum")
        terms = terms.where(flat.is_separable, flat.over_variables(weights * terms, "sum"))
        sizes = sizes.where(flat.is_separable, flat.over_variables(sizes, "amax"))
    return sizes, sizes / (terms + 1e-150)
