"""Noticing that a script clamps or masks the weights after each step.

That is a projection, and leads to the constrained solution only if each entry steps by itself. So a
base that mixes the entries has to know. We look now and then, since a look waits for the device,
and see the edit in the samples of `Edits`, also if it went through `.data`.
"""

import torch
from torch import Tensor

from torch_vi._utils import distributed
from torch_vi.optim._core.point import Point

LOOK_EVERY = 20


def look_for(z: Point) -> str | None:
    """Tell the bases of each projected parameter. Return a warning, if one of them has any."""
    if z.progress.iteration % LOOK_EVERY != 2:
        return None
    found = {
        (group, position)
        for group, position, was, now, _ in z.edits.findings()
        if group.base.minds_projections and _is_projection(was, now)
    }
    warning = None
    for group in z.groups:
        positions = {i for owner, i in found if owner is group}
        if sharded := sorted(group.shards.keys() & group.states.keys()):  # each sees its own part
            seen = torch.tensor([i in positions for i in sharded]).to(group.tensors[sharded[0]])
            distributed.add_up_(seen, group.peers(sharded[0]))
            positions |= {i for i, count in zip(sharded, seen.tolist(), strict=True) if count}
        for position in positions:
            warning = group.base.note_projection(group.states[position]) or warning
    return warning


def _is_projection(was: Tensor, now: Tensor) -> bool:
    """It changes only some entries, or puts all onto two bounds.

    Loading weights, a decay by hand and another optimizer's step change all, each in its own way.
    """
    changed = (was - now).abs() > 0
    return bool(changed.any()) and (not changed.all() or len(now.unique()) <= 2)
