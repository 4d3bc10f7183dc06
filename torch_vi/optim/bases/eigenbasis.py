"""A transform in the eigenbasis of each tensor's gradients.

Vyas, Morwani, Zhao, Kwun, Shapira, Brandfonbrener, Janson and Kakade (2024), *SOAP: improving and
stabilizing Shampoo using Adam*. Unlike theirs, a new basis is an exact eigendecomposition, both
moments are carried into it, and the covariances take only every fourth gradient.
"""

from collections.abc import Sequence
from functools import partial
from statistics import median

import torch
from torch import Tensor

from torch_vi._utils import checks, distributed
from torch_vi.optim._core.base import Bundle, GroupOptions
from torch_vi.optim._core.members import Members
from torch_vi.optim._core.state import State
from torch_vi.optim.bases.chain import Option, Transform, pick, rows_by_value
from torch_vi.optim.bases.directions import Directions
from torch_vi.tensors import at_least_single, eigenbases, foreach

BASIS = {-3: "basis_0", -2: "basis_1", -1: "basis_2"}
COVARIANCE = {-3: "covariance_0", -2: "covariance_1", -1: "covariance_2"}
"""The names in a parameter's state, by the axis of its folded shape."""

_FLOOR = 1e-8  # of the mean second moment. Below it lies rounding, which Adam would blow up
_EARLY = 20  # for this many steps the covariances take every gradient, and the bases follow closely
_OBSERVE_EVERY = 4
_PROJECTED = (
    "the script clamps or masks weights that {name} steps in an eigenbasis, so they do not end at "
    "the constrained solution. Pass constraint=, such as vi.Box(-0.01, 0.01), or max_side=0. The "
    "newest edition of AutoMinMax allows for such a script by itself"
)


class InEigenbasis(Transform):
    """Q·inner(QᵀF), where Q rotates each side of a tensor to its eigenbasis.

    The first slot of `inner` has to be a mean, and the others means of squares.
    """

    options = {
        "max_side": Option(
            512, partial(checks.count, minimum=0), "the longest side that gets an eigenbasis."
        ),
        "refresh_every": Option(
            40, checks.count, "the number of steps between two eigendecompositions."
        ),
    }
    tensors = (*BASIS.values(), *COVARIANCE.values())
    minds_projections = True

    def __init__(self, inner: Transform) -> None:
        self._inner, self.slots = inner, inner.slots
        self.options = {**inner.options, **self.options}

    def first_tensors(self, parameter: Tensor, options: GroupOptions) -> dict[str, Tensor]:
        shape, axes = fold(parameter, options)
        found: dict[str, Tensor] = {}
        for axis in axes:
            basis = torch.eye(
                shape[axis], dtype=at_least_single(parameter), device=parameter.device
            )
            found |= {BASIS[axis]: basis, COVARIANCE[axis]: torch.zeros_like(basis)}
        return found

    def apply_(self, directions: Directions, bundle: Bundle) -> None:
        options, count = bundle.group.options, bundle.count
        stacks = [Stack(bundle, rows) for rows in rows_by_value(bundle.shapes).values()]
        stacks = [stack for stack in stacks if stack.bases]
        for stack in stacks:
            stack.rotate_(directions)
        self._inner.apply_(directions, bundle)
        for stack in stacks:
            stack.rotate_(directions, back=True)

        stride = 1 if count < _EARLY else _OBSERVE_EVERY
        is_early = count < _EARLY and count.bit_count() == 1
        for stack in stacks:
            if count % stride == 0:
                stack.observe(bundle.field, float(options["betas"][1]) ** stride)
            if is_early or count % options["refresh_every"] == 0:
                stack.refresh(*bundle.slots)

    def note_projection(self, state: State) -> str | None:
        return _PROJECTED if state.keys() & BASIS.values() else None

    def report(self, group: Members) -> dict[str, float]:
        """The share of the gradients' variance that lies along a side's first eigenvector."""
        shares = []
        for state in group.states.values():
            for axis in (axis for axis, name in BASIS.items() if name in state):
                covariance, first = state[COVARIANCE[axis]], state[BASIS[axis]][:, -1:]
                shares.append(((covariance * first * first.T).sum() / covariance.trace()).item())
        shares = [share for share in shares if share > 0]
        return {"top_eigenvalue_share": median(shares)} if shares else {}


def fold(parameter: Tensor, options: GroupOptions) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """A prox is exact only in a diagonal metric, so a group that has one gets no bases."""
    has_prox = options["constraint"] is not None or options["penalty"] is not None
    return eigenbases.fold(parameter.shape, 0 if has_prox else options["max_side"])


class Stack:
    """Rows of a bundle that have one shape, stacked so that one operation serves them all.

    Lists of tensors cover the whole bundle, and a stack takes its own. Of a sharded parameter the
    lists hold this process's part, and the stack holds the whole.
    """

    def __init__(self, bundle: Bundle, rows: list[int]) -> None:
        self.group, self.rows = bundle.group, rows
        self.positions = [bundle.positions[row] for row in rows]
        self.parameter = bundle.group.parameters[self.positions[0]]
        self.folded, axes = fold(self.parameter, bundle.group.options)
        self.bases = {axis: _stacked(self._entries(BASIS[axis])) for axis in axes}

    def own(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return pick(tensors, self.rows)

    def rotate_(self, tensors: list[Tensor], *, back: bool = False) -> None:
        """Replace its entries of the list by new, contiguous tensors."""
        parts = self._split(eigenbases.rotate(self._join(tensors), self.bases, back=back))
        for row, part in zip(self.rows, parts, strict=True):
            tensors[row] = part

    def observe(self, field: list[Tensor], decay: float) -> None:
        """Count a value of F into the covariances."""
        joined = self._join(field)
        for axis in self.bases:
            covariance = _stacked(entries := self._entries(COVARIANCE[axis]))
            eigenbases.observe_(covariance, joined, axis, decay)
            _store(entries, covariance)

    def refresh(self, means: list[Tensor], *all_squares: list[Tensor]) -> None:
        """Renew the bases, and carry the moments into them."""
        turns = {}
        for axis, basis in self.bases.items():
            covariance = _stacked(self._entries(COVARIANCE[axis]))
            new = eigenbases.eigenvectors(covariance, otherwise=basis)
            # Other rounding gives other eigenvectors, and the processes' steps would not fit.
            distributed.take_first_(new, self.group.peers(self.positions[0]))
            turns[axis] = basis.mT @ new
            _store(self._entries(BASIS[axis]), new)
        carried = eigenbases.rotate(self._join(means), turns)
        foreach.copy_(self.own(means), self._split(carried))
        # This is exact if the old coordinates were uncorrelated, as those of an eigenbasis are.
        shares = {axis: turn.square() for axis, turn in turns.items()}
        for squares in all_squares:
            carried = eigenbases.rotate(self._join(squares), shares)
            floor = _FLOOR * carried.mean([*range(-len(self.folded), 0)], keepdim=True)
            foreach.copy_(self.own(squares), self._split(carried.maximum(floor)))

    def _entries(self, name: str) -> list[Tensor]:
        return [self.group.states[position][name] for position in self.positions]

    def _join(self, tensors: list[Tensor]) -> Tensor:
        own = self.own(tensors)
        if self.group.shards:
            own = [*map(self.group.whole, self.positions, own)]
        joined = _stacked(own)
        if joined.element_size() < 4:
            joined = joined.float()
        if self.folded == self.parameter.shape:
            return joined
        return joined.reshape(self.folded if len(own) == 1 else (len(own), *self.folded))

    def _split(self, joined: Tensor) -> list[Tensor]:
        shape, count = self.parameter.shape, len(self.rows)
        joined = joined.contiguous()
        if self.folded != shape:
            joined = joined.view(shape if count == 1 else (count, *shape))
        parts = [joined] if count == 1 else [*joined.unbind()]
        if shards := self.group.shards:
            pairs = zip(self.positions, parts, strict=True)
            parts = [shards[i].cut(part).contiguous() if i in shards else part for i, part in pairs]
        return parts


def _stacked(tensors: list[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.stack(tensors)


def _store(entries: list[Tensor], stacked: Tensor) -> None:
    if stacked is not entries[0]:
        foreach.copy_(entries, [stacked] if len(entries) == 1 else stacked.unbind())
