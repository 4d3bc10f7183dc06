"""Shrinks each gradient along the few directions in which it is largest.

A layer's gradients lie mostly along a few directions of its inputs and of its outputs. Adam divides
by a size that these set, and so hardly moves along the others. `tensors/subspaces.py` finds such
directions. The result is in the ordinary coordinates, so the moments that follow never turn.
"""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vi._utils import checks, distributed
from torch_vi.optim._core.base import Bundle, GroupOptions
from torch_vi.optim._core.members import Members
from torch_vi.optim._core.state import State, is_projected
from torch_vi.optim.bases.chain import Option, Transform, pick
from torch_vi.optim.bases.directions import Directions, as_matrix
from torch_vi.tensors import subspaces
from torch_vi.tensors.subspaces import Side, Sides

_NAMES = [(f"subspace_{side}", f"sketch_{side}", f"spectrum_{side}") for side in (0, 1)]
"""A side's entries in a state, for the outputs' side and for the inputs'."""

_MEMORY = 0.98  # the share of the statistics that outlasts one step
_EARLY = 20  # for this many steps they take every gradient
_OBSERVE_EVERY = 10
_EARLY_REFRESHES = (1, 2, 3, 5, 10)
_REFRESH_EVERY = 20
_SHORT = 128  # a side up to this length has twice the rank, and is whitened fully


class Whiten(Transform):
    """Mixing the entries spoils a projection, so it leaves out a group that has a prox.

    Args:
        power: how much a long side is shrunk. 1/2 is in full, and drowns a noisy gradient's signal.
        seeks_exact: whether, with these options, it also leaves out what the script projects.
    """

    options = {
        "whitening_rank": Option(
            16,
            partial(checks.count, minimum=0),
            "the number of directions of a matrix's side along which its gradient is shrunk. A "
            "side of up to 128 entries gets twice as many. With 0, the direction is Adam's.",
        )
    }
    tensors = (*_NAMES[0], *_NAMES[1])

    def __init__(
        self, power: float, seeks_exact: Callable[[GroupOptions], bool] = lambda _: True
    ) -> None:
        self._power, self._seeks_exact = power, seeks_exact

    def first_tensors(self, parameter: Tensor, options: GroupOptions) -> dict[str, Tensor]:
        shape = as_matrix(parameter.shape)
        found: dict[str, Tensor] = {}
        for side, rank in _ranks(shape, options).items():
            found |= zip(_NAMES[side], subspaces.start(rank, shape[side], parameter), strict=True)
        return found

    def apply_(self, directions: Directions, bundle: Bundle) -> None:
        group = bundle.group
        blocks = [pick(bundle.positions, block.rows) for block in directions.blocks]
        self._plan(group, blocks).whiten_([b.matrices for b in directions.blocks], bundle.count)
        for direction, position in zip(directions, bundle.positions, strict=True):
            if position in group.shards and (plan := self._plan(group, [[position]])).turns:
                whole = group.whole(position, direction).contiguous()
                plan.whiten_([whole.view(1, *as_matrix(whole.shape))], bundle.count)
                direction.copy_(group.shards[position].cut(whole))

    def report(self, group: Members) -> dict[str, float]:
        """The share of the gradients' mean square that lies along a side's strongest direction."""
        states = group.states.values()
        spectra = [state[name] for state in states for _, _, name in _NAMES if name in state]
        shares = [float(spectrum[1:].max() / spectrum[0]) for spectrum in spectra]
        shares = [share for share in shares if share > 0]
        return {"top_eigenvalue_share": median(shares)} if shares else {}

    def _plan(self, group: Members, blocks: list[list[int]]) -> "_Plan":
        positions = [position for block in blocks for position in block]
        spared = [i for i in positions if is_projected(group.states[i])]
        spared = spared if self._seeks_exact(group.options) else []
        make = partial(_Plan.of, group, blocks, spared, self._power)
        plan: _Plan = group.kept((_Plan, *positions, None, *spared), make, _Plan.is_current)
        return plan


class _Plan(NamedTuple):
    """Some blocks' sides, stacked. The states' tensors have become views of these stacks."""

    turns: list[Sides]
    """Each block's shorter side, and then each block's longer one."""
    views: list[tuple[State, str, Tensor]]

    @classmethod
    def of(
        cls, group: Members, blocks: list[list[int]], spared: list[int], power: float
    ) -> "_Plan":
        turns: list[list[tuple[Side, list[State]]]] = [[], []]
        for index, block in enumerate(blocks):
            shape, states = as_matrix(group.parameters[block[0]].shape), pick(group.states, block)
            for turn, axis in zip(turns, _ranks(shape, group.options), strict=False):
                side = Side(
                    *(torch.stack([state[name] for state in states]) for name in _NAMES[axis]),
                    block=index,
                    axis=axis,
                    power=1 / 2 if shape[axis] <= _SHORT else power,
                    spared=[row for row, position in enumerate(block) if position in spared],
                    agree_=partial(distributed.take_first_, peers=group.peers(block[0])),
                )
                turn.append((side, states))
        plan = cls([Sides([side for side, _ in turn]) for turn in turns if turn], [])
        for side, states in (*turns[0], *turns[1]):
            stacks = side.subspaces, side.sketches, side.spectra
            for name, stack in zip(_NAMES[side.axis], stacks, strict=True):
                for state, view in zip(states, stack.unbind(), strict=True):
                    state[name] = view
                    plan.views.append((state, name, view))
        return plan

    def is_current(self) -> bool:
        return all(state.get(name) is view for state, name, view in self.views)

    def whiten_(self, blocks: list[Tensor], count: int) -> None:
        stride = 1 if count < _EARLY else _OBSERVE_EVERY
        is_due = count in _EARLY_REFRESHES or count % _REFRESH_EVERY == 0
        for sides in self.turns:
            if count % stride == 0:
                sides.observe(blocks, 1 - _MEMORY**stride, refresh=is_due)
            sides.shrink_(blocks)


def _ranks(shape: tuple[int, int], options: GroupOptions) -> dict[int, int]:
    """The rank of each side that has one, the shorter side first."""
    if options["constraint"] is not None or options["penalty"] is not None:
        return {}
    ranks = {}
    for axis in (0, 1) if shape[0] <= shape[1] else (1, 0):
        most = options["whitening_rank"] * (2 if shape[axis] <= _SHORT else 1)
        ranks[axis] = min(most, shape[axis] // 2, shape[1 - axis])
    return {axis: rank for axis, rank in ranks.items() if rank > 1}
