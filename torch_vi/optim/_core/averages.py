"""The running mean behind `opt.output()`, and Lookahead's slow weights."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_vi.optim._core import norms
from torch_vi.optim._core.point import Point
from torch_vi.optim._core.state import ANSWER, OWED
from torch_vi.optim.lookahead import Lookahead
from torch_vi.outputs import Best, Last, Output, _Visit
from torch_vi.tensors import Number, Scalar, Vector, is_nonzero, largest
from torch_vi.tensors.scalars import choose, quotient
from torch_vi.tensors.tiles import tiled

_SLOW = "slow"
_TRAIL = "trail"
"""The iterate before the last."""


def points(output: Output, lookahead: Lookahead | None) -> tuple[str, ...]:
    """The points that the output and Lookahead store."""
    slow = (_SLOW,) if lookahead else ()
    if isinstance(output, Last):
        return slow
    return (*slow, ANSWER, _TRAIL) if isinstance(output, Best) else (*slow, ANSWER)


def pull_back(z: Point, last: Vector) -> None:
    """Lookahead's pull at the end of an iteration, for the parameters that are due and train."""
    lookahead = z.layout.lookahead
    if (z.progress.iteration + 1) % lookahead.every == 0:
        for state in z.states:
            state[OWED] = state["step"] > 0
    if due := z.where(lambda p, state: state[OWED] and (p.requires_grad or p.grad is not None)):
        slow = z[_SLOW].on(due)
        for piece, ends, points in tiled(slow, last, z.params):
            points.copy_(piece.lerp_(ends, lookahead.weight))
        z.project(due)  # the first slow point may be outside the set
        slow.copy_(z.params.only({g.index for g in z.groups if g.prox.constraint is not None}))
        z.restart()
        for group, part in zip(z.groups, due.parts, strict=True):
            for position in part:
                group.states[position][OWED] = False


def offer_iterate(z: Point, iterate: Vector) -> None:
    """Offer the point with which an iteration ends."""
    output = z.settings["output"]
    if output._takes_iterates and ANSWER in z.layout.averages:
        speed = _speed(z, iterate) if isinstance(output, Best) else math.nan
        offer(z, iterate, _Visit(z.progress.iteration + 1, speed=speed))


def offer(z: Point, point: Vector, visit: _Visit) -> None:
    share = z.settings["output"]._share(visit, z.progress.output_memory)
    if isinstance(share, Tensor) and share.dtype is torch.bool:
        z[ANSWER].copy_if_(point, share)
    elif is_nonzero(share):
        z[ANSWER].lerp_(point, share)


@contextmanager
def showing(z: Point, open_outputs: list[Point], show: Callable[[Point], Any]) -> Iterator[None]:
    """Inside this block, `show` has moved the parameters from the start of the iteration."""
    held = z.where(lambda *_: True).clone()
    open_outputs.append(z)
    try:
        with torch.no_grad():
            if z.progress.phase and z.layout.anchor:
                z.params.copy_(z.anchor)
            show(z)
        z.publish()
        yield
    finally:
        open_outputs.pop()
        with torch.no_grad():
            for group, part in zip(z.groups, held.parts, strict=True):
                for position, value in part.items():  # the block may have replaced `.data`
                    group.writable(group.parameters[position]).copy_(value)
        z.publish()
        z.edits.overlook_writes()


def show(z: Point, last: Vector, closing_weight: Scalar | None) -> None:
    """Put the answer into the parameters. `closing_weight` counts `last` into an average."""
    output, progress = z.settings["output"], z.progress
    point = z[ANSWER] if ANSWER in z.layout.averages else last
    if closing_weight is not None and not output._takes_iterates:
        visit = _Visit(progress.iteration, largest(closing_weight))
        point = point.clone().lerp_(last, output._share(visit, dict(progress.output_memory)))
    if point is not z.params:
        z.params.copy_(point)
    if closing_weight is not None:  # a block that has not moved yet is averaged where it started
        z.project(z.moved())


def _speed(z: Point, iterate: Vector) -> Number:
    trail, step = z[_TRAIL], largest(z.lr)
    distance = norms.number(z, norms.distance(z, iterate, trail))
    trail.copy_(iterate)
    return choose(step == 0, math.inf, quotient(distance, step))
