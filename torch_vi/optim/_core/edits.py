"""Noticing what a script writes into the weights between two steps. `resets.py` follows it.

A copy of all weights would show every edit, but would slow every step. So we keep a sample of each
tensor's entries as the step left them, and autograd's count of its writes.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import chain
from operator import ne
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_vi._utils import private
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.state import State
from torch_vi.tensors.packing import is_dense

SAMPLE_SIZE = 128

Samples = dict[int, tuple[Tensor, int]]
"""By the `id` of a parameter's state: its sample, and a hash of the strides that chose it."""


class Finding(NamedTuple):
    """One parameter's sample, as the last step left it and as it is now. Both are on the CPU."""

    group: Group
    position: int
    was: Tensor
    now: Tensor
    was_written: bool
    """Whether autograd has counted a write, which may have missed the sample."""

    @property
    def changed_share(self) -> float:
        """Of the sample's entries."""
        return 0.0 if _is_same(self.was, self.now) else float((self.was != self.now).float().mean())


class Edits:
    """Watches the groups' parameters that have a state.

    Args:
        samples: those from before, against which the weights are compared first.
        may_look: whether values on the CPU may be compared at every step.
        is_unchecked: whether the first comparison is due although no write was counted.

    Attributes:
        left: for each device, the samples as the last step left them. It is empty while no stored
            point could undo an edit.
    """

    def __init__(
        self, groups: Sequence[Group], samples: Samples, *, may_look: bool, is_unchecked: bool
    ) -> None:
        by_device: dict[torch.device, list[tuple[Group, int]]] = {}
        for group in groups:
            for position in group.states:
                tensor = group.tensors[position].detach()
                if type(tensor) is Tensor and not tensor.is_meta:
                    by_device.setdefault(tensor.device, []).append((group, position))
        self._rows = [*chain(*by_device.values())]
        self._views = [[sample(g.tensors[i]) for g, i in rows] for rows in by_device.values()]
        self._layouts = [hash(group.tensors[i].stride()) for group, i in self._rows]
        # Looking at values makes an accelerator wait. There we look only once autograd's counter
        # shows a write, which a write through `.data` does not.
        self._is_free = may_look and all(group.tensors[i].is_cpu for group, i in self._rows)
        self._counted = [group.parameters[i] for group, i in self._rows]
        self._versions = private.versions(self._counted)
        self._must_look = self._is_free or is_unchecked
        self.left: list[Tensor] = []
        if samples:
            for rows in by_device.values():
                known = [_or_present(samples.get(id(g.states[i])), g.tensors[i]) for g, i in rows]
                self.left.append(torch.cat(known))

    def note(self, *, keeps_sample: bool) -> None:
        """From now on, compare with the weights as they are, or else with nothing."""
        self.left = []
        if keeps_sample:
            self.left += map(torch.cat, self._views)
            self._versions, self._must_look = private.versions(self._counted), self._is_free

    def note_unchanged(self) -> None:
        """A look has found the samples as they were left."""
        self._must_look = self._is_free

    def overlook_writes(self) -> None:
        """The weights have been written since the last look, but only to be put back."""
        self._versions = private.versions(self._counted)

    def exist(self) -> bool:
        """Whether a script has changed the weights since `note`, as far as we can see."""
        if not (self.left and (self._must_look or self.were_counted())):
            return False
        return not all(map(_is_same, map(torch.cat, self._views), self.left))

    def were_counted(self) -> bool:
        """Whether autograd has counted a write since `note`."""
        return self._versions != private.versions(self._counted)

    def findings(self) -> list[Finding]:
        """This waits once for each device."""
        pairs: list[Tensor] = []
        for left, views in zip(self.left, self._views, strict=False):
            both = torch.stack([left, torch.cat(views)]).cpu()
            pairs += both.split([*map(len, views)], 1)
        written = map(ne, self._versions, private.versions(self._counted))
        rows = zip(self._rows, pairs, written, strict=False)
        return [Finding(*row, pair[0], pair[1], was_written) for row, pair, was_written in rows]

    def samples(self) -> Samples:
        pairs = zip(self.left, self._views, strict=False)
        pieces = chain(*(flat.split([len(view) for view in views]) for flat, views in pairs))
        rows = zip(self._rows, pieces, self._layouts, strict=False)
        return {id(group.states[i]): (piece, layout) for (group, i), piece, layout in rows}


def loaded_samples(states: Mapping[Any, State]) -> Samples:
    """Those that came with states which have just been loaded."""
    return {
        id(state): (data["sample"][: data["sample_size"]], data["sample_layout"])
        for key, state in states.items()
        if isinstance(key, Tensor) and isinstance(data := state.get("progress"), dict)
    }


def sample(tensor: Tensor, *, like: Tensor | None = None) -> Tensor:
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
    present = sample(tensor)
    if known is None:
        return present
    values, layout = known
    fits = values.shape == present.shape and layout == hash(tensor.stride())
    return values.to(present) if fits else present
