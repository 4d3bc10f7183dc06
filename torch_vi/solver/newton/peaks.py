"""Newton's steps find any point where F vanishes. That is no equilibrium if it is a loss's peak."""

import torch
from torch import Tensor

from torch_vi.games import Nash, Saddle
from torch_vi.solver.flattened import Flattened, Slope
from torch_vi.solver.newton import natural_map
from torch_vi.solver.newton.jacobians import Jacobians


def is_on_a_peak(flat: Flattened, jacobians: Jacobians, z: Tensor, chosen: Tensor) -> Tensor:
    """For each of the chosen problems, whether some player's loss curves down along its set."""
    game = flat.problem.game
    if not isinstance(game, Saddle | Nash) or not chosen.any():
        return torch.zeros_like(chosen)
    field = flat.field_at(z)
    jacobian, _ = jacobians.at(z, field, chosen)
    units = jacobian.steps.sqrt()
    matrix = jacobian.matrix * units[:, :, None] * units[:, None]
    leeway = flat.eps**0.5 * natural_map.identity_like(matrix)
    if not _curves_down(matrix + leeway)[chosen].any():  # as in any monotone game
        return torch.zeros_like(chosen)
    matrix = _along_sets(flat.projection_slope(z - jacobian.steps * field), matrix) + leeway
    players = [id(g) if isinstance(game, Nash) else bool(g.get("maximize")) for g in flat.groups]
    owners = flat.by_variable([players.index(player) for player in players])
    if isinstance(game, Saddle) and len(set(players)) == 2:
        # The minimizer allows for the reply, so a Lagrangian need only be convex along its set.
        size = int((owners == 0).sum())
        low, high = matrix[:, :size], matrix[:, size:]
        reply = torch.linalg.solve_ex(high[:, :, size:], high[:, :, :size]).result
        blocks = [high[:, :, size:], low[:, :, :size] - low[:, :, size:] @ reply]
    else:
        blocks = [matrix[:, owners == i][:, :, owners == i] for i in owners.unique()]
    return chosen & torch.stack([*map(_curves_down, blocks)]).any(0)


def _curves_down(matrix: Tensor) -> Tensor:
    failures: Tensor = torch.linalg.cholesky_ex((matrix + matrix.mT) / 2).info
    return failures != 0


def _along_sets(slope: Slope, matrix: Tensor) -> Tensor:
    """In balanced units, and with the identity along the directions in which a set holds z."""
    matrix, identity = natural_map.without_held(slope, matrix), natural_map.identity_like(matrix)
    matrix = slope(slope(matrix).mT).mT + (identity - slope(slope(identity)))
    return natural_map.balanced(matrix, torch.ones_like(matrix[:, 0]))[2]
