"""Letting stored points start anew, so that none undoes what a script wrote into the weights.

- The points of a method, such as a centre, start anew from the weights after any edit.
- The anchor, an average and Lookahead's slow weights do so only where the edit took the weights
  further than that point was from them. Loading other weights does. A projection by hand does
  not, since it moves the weights no further than to any point of its set.
- The anchor also outlasts a clip of any size, since it may have been outside the bounds itself.
- An edit of a few entries, such as a codebook's row, shows in little of the sample, or only in
  autograd's count of writes. Then just those entries of a stored point start anew that lie far
  further from the weights than any in the sample did.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_vi import outputs
from torch_vi.optim._core.edits import Finding, sample
from torch_vi.optim._core.point import Point
from torch_vi.optim._core.state import ANCHOR, ANSWER
from torch_vi.tensors import Part

_SLACK = 2.0  # a projection can take back a whole step, and the sample measures it roughly
_FEW = 0.25  # of a sample's entries
_FAR = 4.0  # times the largest distance in a sample


def follow_edits(z: Point) -> bool:
    """Return whether that has cost the run some of its history."""
    is_edited, was_written = z.edits.exist(), z.edits.were_counted()
    # Each process sees its own shards, but all have to agree on whether the method restarts.
    restarts = bool(z.layout.points) and (was_written if z.is_sharded else is_edited)
    has_forgotten = (is_edited or was_written) and _reset_distant_points(z)
    if restarts:
        z.restart()
    if restarts or is_edited:
        z.note_weights()
    else:
        z.edits.note_unchanged()
        if was_written:
            z.edits.overlook_writes()
    return restarts or has_forgotten


def _reset_distant_points(z: Point) -> bool:
    findings = [(finding, finding.changed_share) for finding in z.edits.findings()]
    changed = [finding for finding, share in findings if share]
    is_clip = _is_clip_of_all(changed)
    watches_anchor = z.progress.phase and not is_clip and z.groups[0].follows_edits
    names = z.layout.averages + (z.layout.anchor if watches_anchor else ())
    if is_clip:
        for name in names:
            _reset_tensors(z, name, changed)
        return False

    replaced, every_point = [], (*names, *z.layout.points)
    for finding, share in findings:
        if share >= _FEW:
            replaced.append(finding)
        elif share:
            _reset_entries(z, every_point, finding)
        elif finding.was_written:
            # The weights may just have been put back, which must not cost an average.
            _reset_entries(z, (name for name in every_point if name != ANSWER), finding)
    reset = [name for name in names if _reset_tensors(z, name, replaced)]
    if ANSWER in reset and len(replaced) == len(findings) and not z.is_sharded:
        z.progress.output_memory = outputs._new_memory()
    return bool(reset)


def _reset_tensors(z: Point, name: str, edited: list[Finding]) -> bool:
    """A stored point is kept or reset for all edited tensors together, so it is never a mix."""
    stored = _stored(z, name)
    if not (found := [item for item in edited if item.position in stored[item.group.index]]):
        return False
    pairs = [(stored[f.group.index][f.position], f.group.tensors[f.position]) for f in found]
    was, now = _joined([item.was for item in found]), _joined([item.now for item in found])
    theirs = _joined([sample(point, like=weights) for point, weights in pairs])
    if torch.dist(was, now) <= _SLACK * torch.dist(was, theirs) < torch.inf:
        return False
    for point, weights in pairs:
        point.copy_(weights.detach())
    return True


def _reset_entries(z: Point, names: Iterable[str], finding: Finding) -> None:
    group, position, was, *_ = finding
    if not len(was):
        return
    weights = group.tensors[position].detach()
    for name in names:
        if (point := _stored(z, name)[group.index].get(position)) is not None:
            usual = (sample(point, like=weights) - was.to(weights.device)).abs().max()
            point.copy_(weights.where((weights - point).abs() > _FAR * usual, point))


def _stored(z: Point, name: str) -> list[Part]:
    return (z.anchor if name == ANCHOR else z[name]).parts


def _is_clip_of_all(changed: list[Finding]) -> bool:
    """With one pair of bounds, or with a pair for each tensor."""
    before, after = [item.was for item in changed], [item.now for item in changed]
    return bool(changed) and (
        _is_clip(_joined(before), _joined(after)) or all(map(_is_clip, before, after))
    )


def _joined(samples: Sequence[Tensor]) -> Tensor:
    return torch.cat([sample.cpu().double() for sample in samples])


def _is_clip(was: Tensor, now: Tensor) -> bool:
    """Whether one pair of bounds explains the edit. Two entries would always find such a pair."""
    low, high = now.aminmax()
    return len(now) > 2 and bool(low < high) and torch.equal(was.clamp(low, high), now)
