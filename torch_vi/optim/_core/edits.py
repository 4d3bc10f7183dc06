"""Following what a script writes into the weights between two steps.

A stored point must not undo such an edit. A copy of all weights would show every edit, but would
slow every step, so we keep a sample of each tensor's entries as the step left them. Then:

- The points of a method, such as a centre, start anew from the weights after any edit.
- The anchor, an average and Lookahead's slow weights do so only where the edit took the weights
  further than that point was from them. Loading other weights does. A projection by hand does
  not, since it moves the weights no further than to any point of its set.
- The anchor also outlasts a clip of any size, since it may have been outside the bounds itself.
- An edit of a few entries, such as a codebook's row, shows in little of the sample, or only in
  autograd's count of writes. Then just those entries of a stored point start anew that lie far
  further from the weights than any in the sample did.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_vi import outputs
from torch_vi._utils import private
from torch_vi.optim._core.state import ANCHOR, ANSWER, State
from torch_vi.tensors import Part
from torch_vi.tensors.memory import is_dense

if TYPE_CHECKING:
    from torch_vi.optim._core.group import Group
    from torch_vi.optim._core.point import Point

SAMPLE_SIZE = 128
_SLACK = 2.0  # a projection can take back a whole step, and the sample measures it roughly
_FEW = 0.25  # of a sample's entries
_FAR = 4.0  # times the largest distance in a sample

Samples = dict[int, tuple[Tensor, int]]
"""By the `id` of a parameter's state: its sample, and a hash of the strides that chose it."""

_Row = tuple["Group", int, Tensor, Tensor]
"""A parameter, with its sample as the last step left it and as it is now."""


class Edits:
    """Watches the parameters that have a stored point.

    Attributes:
        left: for each device, the samples as the last step left them. It is empty while no stored
            point could undo an edit.
        has_reset: whether the last edit cost the run some of its history.
    """

    def __init__(self, z: "Point", samples: Samples, *, is_unchecked: bool) -> None:
        layout, self.has_reset = z.layout, False
        self._outlives_iteration = bool(layout.points or layout.averages)
        self._always_samples = self._outlives_iteration or z.minds_projections
        by_device: dict[torch.device, list[tuple[Group, int]]] = {}
        for group in z.groups if self._always_samples or layout.anchor else ():
            for position in group.states:
                tensor = group.tensors[position].detach()
                if type(tensor) is Tensor and not tensor.is_meta:
                    by_device.setdefault(tensor.device, []).append((group, position))
        self._rows = [*chain(*by_device.values())]
        self._views = [[_sample(g.tensors[i]) for g, i in rows] for rows in by_device.values()]
        self._layouts = [hash(group.tensors[i].stride()) for group, i in self._rows]
        # Looking at values makes an accelerator wait. There we look only once autograd's counter
        # shows a write, which a write through `.data` does not.
        is_free = all(group.tensors[i].is_cpu for group, i in self._rows)
        self._is_free = is_free and not (z.is_sharded or z.counters)
        self._counted = [group.parameters[i] for group, i in self._rows]
        self._versions = private.versions(self._counted)
        self._must_look = self._is_free or is_unchecked
        self.left = [
            torch.cat([_or_present(samples.get(id(g.states[i])), g.tensors[i]) for g, i in rows])
            for rows in (by_device.values() if samples else ())
        ]

    def note(self, z: "Point") -> None:
        """The weights as they are now are our own work."""
        self.left = []
        if self._always_samples or z.progress.phase:
            self.left += map(torch.cat, self._views)
            self._versions, self._must_look = private.versions(self._counted), self._is_free

    def overlook_writes(self) -> None:
        """The weights have been written since the last look, but only to be put back."""
        self._versions = private.versions(self._counted)

    def exist(self) -> bool:
        """Whether a script has changed the weights since `note`, as far as we can see."""
        if not (self.left and (self._must_look or self._was_written())):
            return False
        return not all(map(_is_same, map(torch.cat, self._views), self.left))

    def follow(self, z: "Point") -> None:
        """Let the stored points start anew that do not fit the weights any more."""
        if not (self._outlives_iteration or z.progress.phase):
            return
        is_edited, was_written = self.exist(), self._was_written()
        # Each process sees its own shards, but all have to agree on whether the method restarts.
        restarts = bool(z.layout.points) and (was_written if z.is_sharded else is_edited)
        if is_edited or was_written:
            self._reset_distant_points(z)
        if restarts:
            z.restart()
            self.has_reset = True
        if restarts or is_edited:
            self.note(z)
        elif was_written or not self._is_free:
            self._versions, self._must_look = private.versions(self._counted), self._is_free

    def before_and_after(self) -> list[_Row]:
        """The samples are on the CPU, so this waits once for each device."""
        pairs: list[Tensor] = []
        for left, views in zip(self.left, self._views, strict=False):
            both = torch.stack([left, torch.cat(views)]).cpu()
            pairs += both.split([*map(len, views)], 1)
        return [(g, i, pair[0], pair[1]) for (g, i), pair in zip(self._rows, pairs, strict=False)]

    def samples(self) -> Samples:
        pairs = zip(self.left, self._views, strict=False)
        pieces = chain(*(flat.split([len(view) for view in views]) for flat, views in pairs))
        rows = zip(self._rows, pieces, self._layouts, strict=False)
        return {id(group.states[i]): (piece, layout) for (group, i), piece, layout in rows}

    @staticmethod
    def samples_before(states: Mapping[Any, State], earlier: "Point | None") -> Samples:
        """Those of an earlier `Point`, and those that came with loaded states."""
        samples = earlier.edits.samples() if earlier else {}
        for key, state in states.items():
            if isinstance(key, Tensor) and isinstance(data := state.get("progress"), dict):
                samples[id(state)] = data["sample"][: data["sample_size"]], data["sample_layout"]
        return samples

    def _was_written(self) -> bool:
        return self._versions != private.versions(self._counted)

    def _reset_distant_points(self, z: "Point") -> None:
        rows = self.before_and_after()
        edited = [row for row in rows if not _is_same(*row[2:])]
        before, after = [row[2] for row in edited], [row[3] for row in edited]
        is_clip = bool(edited) and (
            _is_clip(_joined(before), _joined(after)) or all(map(_is_clip, before, after))
        )
        watches_anchor = z.progress.phase and not is_clip and z.groups[0].follows_edits
        names = z.layout.averages + (z.layout.anchor if watches_anchor else ())
        if not is_clip:
            edited = []
            now = private.versions(self._counted)
            for row, version, present in zip(rows, self._versions, now, strict=True):
                share = (row[2] != row[3]).float().mean() if not _is_same(*row[2:]) else 0.0
                if share >= _FEW:
                    edited.append(row)
                elif share:
                    _reset_entries(z, (*names, *z.layout.points), *row[:3])
                elif version != present:
                    # The weights may just have been put back, which must not cost an average.
                    moving = (name for name in (*names, *z.layout.points) if name != ANSWER)
                    _reset_entries(z, moving, *row[:3])
        for name in names:
            self._reset_tensors(z, name, edited, is_clip=is_clip)

    def _reset_tensors(self, z: "Point", name: str, edited: list[_Row], *, is_clip: bool) -> None:
        """A stored point is kept or reset for all edited tensors together, so it is never a mix."""
        stored = _stored(z, name)
        if not (found := [row for row in edited if row[1] in stored[row[0].index]]):
            return
        was, now = _joined([row[2] for row in found]), _joined([row[3] for row in found])
        point = _joined([_sample(stored[g.index][i], like=g.tensors[i]) for g, i, *_ in found])
        if torch.dist(was, now) <= _SLACK * torch.dist(was, point) < torch.inf:
            return
        for group, position, *_ in found:
            stored[group.index][position].copy_(group.tensors[position].detach())
        self.has_reset = not is_clip
        if name == ANSWER and len(found) == len(self._rows) and not (is_clip or z.is_sharded):
            z.progress.output_memory = outputs._new_memory()


def _reset_entries(
    z: "Point", names: Iterable[str], group: "Group", position: int, was: Tensor
) -> None:
    weights = group.tensors[position].detach()
    for name in names if len(was) else ():
        if (point := _stored(z, name)[group.index].get(position)) is not None:
            usual = (_sample(point, like=weights) - was.to(weights.device)).abs().max()
            point.copy_(weights.where((weights - point).abs() > _FAR * usual, point))


def _stored(z: "Point", name: str) -> list[Part]:
    return (z.anchor if name == ANCHOR else z[name]).parts


def _sample(tensor: Tensor, *, like: Tensor | None = None) -> Tensor:
    """A view of entries that are spread over all of a tensor's rows, columns and channels."""
    size = tensor.numel()
    if is_dense(tensor if like is None else like):
        stride = max(1, math.ceil(size / SAMPLE_SIZE))
        while size and math.gcd(stride, size) > 1:
            stride += 1
        count = math.ceil(size / stride)
    else:
        count, dim = max(zip(tensor.shape, range(tensor.ndim), strict=True))
        count, stride = min(count, SAMPLE_SIZE, size), tensor.stride(dim)
    return tensor.detach().as_strided([count], [stride]).data  # `.data` keeps no base alive


def _is_same(first: Tensor, second: Tensor) -> bool:
    """A run that has diverged to NaN is no edit."""
    return torch.equal(first, second) or torch.allclose(first, second.to(first), 0, 0, True)


def _or_present(known: tuple[Tensor, int] | None, tensor: Tensor) -> Tensor:
    present = _sample(tensor)
    if known is None or (known[0].shape, known[1]) != (present.shape, hash(tensor.stride())):
        return present
    return known[0].to(present)


def _joined(samples: Sequence[Tensor]) -> Tensor:
    return torch.cat([sample.cpu().double() for sample in samples])


def _is_clip(was: Tensor, now: Tensor) -> bool:
    """Whether one pair of bounds explains the edit. Two entries would always find such a pair."""
    low, high = now.aminmax()
    return len(now) > 2 and bool(low < high) and torch.equal(was.clamp(low, high), now)
