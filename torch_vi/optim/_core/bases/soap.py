"""Adam in the eigenbasis of each tensor's gradients.

Vyas, Morwani, Zhao, Kwun, Shapira, Brandfonbrener, Janson and Kakade (2024), *SOAP: improving and
stabilizing Shampoo using Adam*. Unlike theirs, a new basis is an exact eigendecomposition, both
moments are carried into it, and the covariances take only every fourth gradient.
"""

from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.optim._core.bases.plain import Batch, Options, Plain, check_betas
from torch_vi.optim._core.state import ROTATED, State, zeros
from torch_vi.tensors import at_least_single, eigenbases
from torch_vi.tensors.adam import adam, denominator

if TYPE_CHECKING:
    from torch_vi.optim._core.group import Group

_BASES = ("basis_0", "basis_1", "basis_2")
_COVARIANCES = ("covariance_0", "covariance_1", "covariance_2")
_KERNEL = {"fused": None, "foreach": None, "early_eps": False}

_EARLY = (
    20  # until this step the covariances take every gradient, and the bases follow them closely
)
_OBSERVE_EVERY = 4
_FLOOR = 1e-8  # of the mean second moment. Below it lies rounding, which Adam would blow up


class Soap(Plain):
    """The direction is Q·Adam(QᵀF), where Q rotates each side of a tensor to its eigenbasis.

    A group with a constraint or a penalty gets no bases, because its prox is exact only in a
    diagonal metric. There, and for a tensor whose sides are all too large, the direction is Adam's.
    """

    options = {
        "betas": ((0.9, 0.99), check_betas),
        "eps": (1e-12, checks.positive),
        "max_side": (512, partial(checks.count, minimum=0)),
        "refresh_every": (40, checks.count),
    }
    transforms = scaled = True

    def slots(self, options: Options) -> tuple[str, ...]:
        return ROTATED

    def fit(self, state: State, parameter: Tensor, options: Options) -> None:
        super().fit(state, parameter, options)
        shape, axes = _fold(parameter, options)
        like = {"dtype": at_least_single(parameter), "device": parameter.device}
        sizes = {
            names[axis]: (shape[axis],) * 2 for names in (_BASES, _COVARIANCES) for axis in axes
        }
        stored = {name: state.pop(name) for name in (*_BASES, *_COVARIANCES) if name in state}
        if state["step"] and {k: getattr(v, "shape", None) for k, v in stored.items()} == sizes:
            state.update({name: matrix.to(**like) for name, matrix in stored.items()})
            return
        if state["step"]:  # the moments belong to bases that are gone
            state.update({name: zeros(name, parameter) for name in ROTATED}, step=0, first_step=0)
        for axis in axes:
            state[_BASES[axis]] = torch.eye(shape[axis], **like)
            state[_COVARIANCES[axis]] = torch.zeros_like(state[_BASES[axis]])

    def descend_(self, batch: Batch, step: float) -> None:
        for point, direction, rate in self._directions(batch):
            point.add_(direction, alpha=-batch.group.sign * step * rate)

    def direction_(self, batch: Batch, out: list[Tensor]) -> None:
        for target, (_, direction, rate) in zip(out, self._directions(batch), strict=True):
            target.copy_(direction.mul_(rate))

    def metric(self, group: "Group", position: int) -> Tensor:
        squares, count = group.vectors[ROTATED[1]][position], group.states[position]["step"]
        rate = self._rate(group.options, group.parameters[position], count)
        return denominator(squares, count, _KERNEL | group.options).div_(rate)

    def report(self, group: "Group") -> dict[str, float]:
        """The share of the gradients' variance that lies along a side's first eigenvector."""
        shares = []
        for state in group.states.values():
            for axis, basis in _bases(state).items():
                covariance, first = state[_COVARIANCES[axis]], basis[:, -1:]
                shares.append(((covariance * first * first.T).sum() / covariance.trace()).item())
        shares = [share for share in shares if share > 0]
        return {"top_eigenvalue_share": median(shares)} if shares else {}

    def _rate(self, options: Options, parameter: Tensor, count: int) -> float:
        """A factor on the direction of this parameter at its count-th step."""
        return 1.0

    def _directions(self, batch: Batch) -> Iterator[tuple[Tensor, Tensor, float]]:
        """Each point, with a direction in a tensor of its own, and the factor on that."""
        group, options, count = batch.group, batch.group.options, batch.count
        with torch._C._DisableAutocast():
            all_bases = [_bases(group.states[position]) for position in batch.positions]
            rows = [*zip(batch.positions, all_bases, strict=True)]
            steps = [_rotate(group, *row, f) for row, f in zip(rows, batch.field, strict=True)]
            is_fusable = all(slot.is_contiguous() for slots in batch.slots for slot in slots)
            adam(count, _KERNEL | options, None, batch.device, is_fusable)(
                steps, steps, batch.slots
            )
            steps = [_rotate(group, *r, s, back=True) for r, s in zip(rows, steps, strict=True)]

            skipped = 1 if count < _EARLY else _OBSERVE_EVERY
            is_early = count < _EARLY and count.bit_count() == 1
            for (position, bases), field in zip(rows, batch.field, strict=True):
                if bases and count % skipped == 0:
                    _observe(group, position, field, float(options["betas"][1]) ** skipped)
                if bases and (is_early or count % options["refresh_every"] == 0):
                    _refresh(group, position, bases)
        rates = (self._rate(options, group.parameters[i], count) for i in batch.positions)
        return zip(batch.points, steps, rates, strict=True)


def _fold(parameter: Tensor, options: Options) -> tuple[tuple[int, ...], tuple[int, ...]]:
    has_prox = options["constraint"] is not None or options["penalty"] is not None
    return eigenbases.fold(tuple(parameter.shape), 0 if has_prox else options["max_side"])


def _bases(state: State) -> dict[int, Tensor]:
    return {axis: state[name] for axis, name in enumerate(_BASES) if name in state}


def _folded(group: "Group", position: int, tensor: Tensor) -> Tensor:
    """All of a tensor that is laid out as this parameter is, in at least float32."""
    whole = group.whole(position, tensor)
    shape, _ = _fold(whole, group.options)
    whole = whole if whole.element_size() >= 4 else whole.float()
    return whole if whole.shape == shape else whole.reshape(shape)


def _rotate(
    group: "Group", position: int, bases: dict[int, Tensor], tensor: Tensor, *, back: bool = False
) -> Tensor:
    """In a new, contiguous tensor. Of a sharded parameter, both are this process's parts."""
    if not bases:
        wide = at_least_single(tensor)
        return tensor if back else tensor.to(wide, copy=True, memory_format=torch.contiguous_format)
    rotated = eigenbases.rotate(_folded(group, position, tensor), bases, back=back)
    shape = group.parameters[position].shape
    rotated = (rotated if rotated.shape == shape else rotated.reshape(shape)).contiguous()
    return group.shards[position].cut(rotated) if position in group.shards else rotated


def _observe(group: "Group", position: int, field: Tensor, decay: float) -> None:
    state, folded = group.states[position], _folded(group, position, field)
    for axis in _bases(state):
        eigenbases.observe_(state[_COVARIANCES[axis]], folded, axis, decay)


def _refresh(group: "Group", position: int, bases: dict[int, Tensor]) -> None:
    """Renew the bases, and carry the moments into them."""
    turns = {}
    for axis, basis in bases.items():
        new = eigenbases.eigenvectors(group.states[position][_COVARIANCES[axis]], otherwise=basis)
        turns[axis] = basis.T @ new
        basis.copy_(new)
    mean, squares = (group.vectors[name][position] for name in ROTATED)
    mean.copy_(_rotate(group, position, turns, mean))
    # This is exact if the old coordinates were uncorrelated, as those of an eigenbasis are.
    squares.copy_(_rotate(group, position, {k: v.square() for k, v in turns.items()}, squares))
    squares.clamp_min_(_FLOOR * group.whole(position, squares).mean())
