"""How much a player with a convex quadratic loss on a simplex gains by a best response."""

import torch
from torch import Tensor

from torch_vi.constraints import Simplex

_MOST_STEPS = 1000
_ACCURACY = 0.01


def gain_bound(curvature: Tensor, x: Tensor, gradient: Tensor) -> float:
    """An upper bound on loss(x) − min loss, for the loss with this Hessian and gradient at x.

    By convexity, any point u gives the bound loss(x) − loss(u) + max ⟨∇loss(u), u − v⟩ over v.
    Accelerated gradient steps make it tight.
    """
    gradient = gradient - gradient.min()
    bound = float(x @ gradient)
    # Moves within a simplex sum to zero, so they feel only the centred part of the Hessian.
    centred = curvature - curvature.mean(0)
    steepest = float(torch.linalg.matrix_norm(centred - centred.mean(1, keepdim=True)))
    if not steepest:
        return bound
    u, slope, ahead, slope_ahead, age = x, gradient, x, gradient, 0
    for _ in range(_MOST_STEPS):
        new = Simplex().project(ahead - slope_ahead / steepest)
        new_slope = gradient + curvature @ (new - x)
        gain = float((x - new) @ (gradient + new_slope)) / 2
        bound = min(bound, gain + float(new @ (new_slope - new_slope.min())))
        if bound <= (1 + _ACCURACY) * gain:
            break
        age = 0 if (ahead - new) @ (new - u) > 0 else age + 1  # drop momentum that points uphill
        reach = 1 + age / (age + 3)
        u, slope, ahead, slope_ahead = (
            new,
            new_slope,
            u.lerp(new, reach),
            slope.lerp(new_slope, reach),
        )
    return max(bound, 0.0)
