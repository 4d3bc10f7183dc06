"""Following what a script writes into the weights between two steps.

A stored point must not undo such an edit. A copy of all weights would show every edit, but would
slow every step, so we keep a sample of each tensor's entries as the step left them. Then:

- The points of a method, such as a centre, start anew from the weights after any edit.
- The anchor, an average and Lookahead's slow weights do so only where the edit took the weights
  further than that point was from them. Loading other weights does. A projection by hand does
  not, since it moves the weights no further than to any point of its set.
- The anchor also outlasts a clip of any size, since it may have been outside the bounds itself.
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_vi import outputs
from torch_vi.optim._core.state import ANCHOR, ANSWER, State

if TYPE_CHECKING:
    from torch_vi.optim._core.group import Group
    from torch_vi.optim._core.point import Point

SAMPLE_SIZE = 128
_SLACK = 2.0  # a projection can take back a whole step, and the sample measures it roughly

_version = attrgetter("_version")


class Edits:
    """Watches the parameters that have a stored point.

    Attributes:
        left: for each device, the samples as the last step left them. It is empty while no stored
            point could undo an edit.
        has_reset: whether the last edit cost the run some of its history.
    """

    def __init__(self, z: "Point", samples: Mapping[int, Tensor], *, is_unchecked: bool) -> None:
        layout, self.has_reset = z.layout, False
        self._outlives_iteration = bool(layout.points or layout.averages)
        by_device: dict[torch.device, list[tuple[Group, int]]] = {}
        for group in z.groups if self._outlives_iteration or layout.anchor else ():
            for position in group.states:
                tensor = group.tensors[position].detach()
                if type(tensor) is Tensor and not tensor.is_meta:
                    by_device.setdefault(tensor.device, []).append((group, position))
        self._rows = [*chain(*by_device.values())]
        self._views = [[_sample(g.tensors[i]) for g, i in rows] for rows in by_device.values()]
        # Looking at values makes an accelerator wait. There we look only once autograd's counter
        # shows a write, which a write through `.data` does not.
        is_free = all(device.type == "cpu" for device in by_device) and not z.is_sharded
        self._counted = [] if is_free else [group.parameters[i] for group, i in self._rows]
        self._versions = [*map(_version, self._counted)]
        self._must_look = is_free or is_unchecked
        self.left = [
            torch.cat([_or_present(samples.get(id(g.states[i])), g.tensors[i]) for g, i in rows])
            for rows in (by_device.values() if samples else ())
        ]

    def note(self, z: "Point") -> None:
        """The weights as they are now are our own work."""
        self.left = []
        if self._outlives_iteration or z.progress.phase:
            self.left += map(torch.cat, self._views)
            if self._counted:
                self._versions, self._must_look = [*map(_version, self._counted)], False

    def follow(self, z: "Point") -> None:
        """Let the stored points start anew that do not fit the weights any more."""
        was_written = bool(self._counted) and self._versions != [*map(_version, self._counted)]
        if not (self._must_look or was_written):
            return
        is_same = all(map(_is_same, map(torch.cat, self._views), self.left))
        # Each process sees its own shards, but all have to agree on whether the method restarts.
        restarts = bool(z.layout.points) and (was_written if z.is_sharded else not is_same)
        if not is_same:
            self._reset_distant_points(z)
        if restarts:
            z.restart()
            self.has_reset = True
        if restarts or not is_same or self._counted:
            self.note(z)

    def samples(self) -> dict[int, Tensor]:
        """`left`, by the `id` of each parameter's state."""
        pairs = zip(self.left, self._views, strict=False)
        pieces = chain(*(flat.split([len(view) for view in views]) for flat, views in pairs))
        return {id(g.states[i]): piece for (g, i), piece in zip(self._rows, pieces, strict=False)}

    @staticmethod
    def samples_before(states: Mapping[Any, State], earlier: "Point | None") -> dict[int, Tensor]:
        """Those of an earlier `Point`, and those that came with loaded states."""
        samples = earlier.edits.samples() if earlier else {}
        for key, state in states.items():
            if isinstance(key, Tensor) and isinstance(data := state.get("progress"), dict):
                samples[id(state)] = data["sample"][: data["sample_size"]]
        return samples

    def _reset_distant_points(self, z: "Point") -> None:
        rows = zip(self._rows, self.samples().values(), chain(*self._views), strict=True)
        edited = [(row, was, now) for row, was, now in rows if not _is_same(was, now)]
        is_clip = _is_clip([was for _, was, _ in edited], [now for _, _, now in edited])
        names = z.layout.averages + (z.layout.anchor if z.progress.phase and not is_clip else ())
        lost = []
        for (group, position), was, now in edited:
            edit = torch.dist(was.float(), now.float())
            for name in names:
                if name == ANCHOR and position not in z.anchor.parts[group.index]:
                    continue
                point = group.vectors[name][position]
                if not edit <= _SLACK * torch.dist(was.float(), _sample(point).float()) < torch.inf:
                    point.copy_(group.tensors[position].detach())
                    lost.append(name)
        self.has_reset = bool(lost) and not is_clip
        if lost.count(ANSWER) == len(self._rows) and not (is_clip or z.is_sharded):
            z.progress.output_memory = outputs._new_memory()


def _sample(tensor: Tensor) -> Tensor:
    """A view of all entries of a small tensor, and of some along a larger one's diagonal."""
    tensor = tensor.detach()
    if not tensor.numel() or (tensor.numel() <= SAMPLE_SIZE and tensor.is_contiguous()):
        return tensor.view(-1).data
    count = min(SAMPLE_SIZE, max(tensor.shape))
    strides = zip(tensor.shape, tensor.stride(), strict=True)
    stride = sum((n - 1) // max(1, count - 1) * s for n, s in strides)
    return tensor.as_strided([count], [stride]).data  # which keeps no second view alive as its base


def _is_same(first: Tensor, second: Tensor) -> bool:
    """A run that has diverged to NaN is no edit."""
    return torch.equal(first, second) or torch.allclose(first, second.to(first), 0, 0, True)


def _or_present(sample: Tensor | None, tensor: Tensor) -> Tensor:
    present = _sample(tensor)
    return present if sample is None or sample.shape != present.shape else sample.to(present)


def _is_clip(before: Sequence[Tensor], after: Sequence[Tensor]) -> bool:
    """Whether one pair of bounds explains the edit. Two entries would always find such a pair."""
    was, now = (torch.cat([t.to("cpu", torch.float32) for t in side]) for side in (before, after))
    low, high = now.aminmax()
    return len(now) > 2 and bool(low < high) and torch.equal(was.clamp(low, high), now)
