"""A batch by extragradient steps, in which each problem has its own step size and restarts.

An optimizer would share these among the problems, and stop all of them where one is NaN.
"""

from itertools import count

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_vi.solver.effort import Effort, Search
from torch_vi.solver.flattened import Flattened

_ITERATIONS = 10  # between two looks at the errors
_STEEPEST, _AIM = 0.9, 0.7
"""A step size times F's slope along that step must not exceed the first, and aims at the second."""


def search(flat: Flattened, effort: Effort) -> Search:
    def measured(point: Tensor) -> Tensor:
        flat.move_to(point)
        effort.spend()
        return flat.problem.errors()

    z = flat.project(flat.point())
    yield (first_errors := measured(z))
    effort.note("adaptive-extragradient")
    field, starts = flat.field_at(z), torch.zeros_like(first_errors)
    steps = (1e-2 * (1 + _norm(z)) / _norm(field)).nan_to_num(1, 1)
    total, weights = torch.zeros_like(z), torch.zeros_like(steps)
    for rounds in count(1):
        is_open = effort.is_open.to(z.device)[:, None]
        for _ in range(_ITERATIONS):
            ahead = flat.project(z - steps * field).where(is_open & field.isfinite(), z)
            ahead_field = flat.field_at(ahead)
            steepness = steps * _norm(ahead_field - field) / (_norm(ahead - z) + 1e-300)
            fits = is_open & (steepness <= _STEEPEST)
            new = flat.project(z - steps * ahead_field).where(fits, z)
            new_field = flat.field_at(new)
            fits &= new_field.isfinite().all(1, keepdim=True)
            z, field = new.where(fits, z), new_field.where(fits, field)
            total, weights = total + (steps * ahead).where(fits, 0.0), weights + steps * fits
            factors = (_AIM / steepness).nan_to_num(0, 2).clamp(0.1, 2)
            steps = (steps * factors.where(fits, factors.clamp_max(0.5))).clamp(1e-100, 1e100)

        average = (total / weights).where(weights > 0, z)
        yield (last_errors := measured(z))
        yield (average_errors := measured(average))
        errors = last_errors.fmin(average_errors)
        is_over = (errors <= 0.2 * first_errors) | (rounds - starts >= 0.36 * rounds)
        first_errors, starts = (
            errors.where(is_over, first_errors),
            starts.masked_fill(is_over, rounds),
        )
        z = average.where((is_over & (average_errors < last_errors)).to(z.device)[:, None], z)
        field, goes_on = flat.field_at(z), ~is_over.to(z.device)[:, None]
        total, weights = total * goes_on, weights * goes_on


def _norm(rows: Tensor) -> Tensor:
    norms: Tensor = vector_norm(rows, dim=1, keepdim=True)
    return norms
