"""The running mean behind `opt.output()`: what it stores, and how a point enters it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_vi.optim._core import norms
from torch_vi.optim._core.point import Point
from torch_vi.optim._core.state import ANSWER
from torch_vi.optim.lookahead import SLOW, Lookahead
from torch_vi.outputs import EMA, Best, Last, Output, _Visit
from torch_vi.tensors import Number, Scalar, Vector, is_nonzero, largest
from torch_vi.tensors.scalars import choose, quotient

_TRAIL = "trail"
"""The iterate before the last."""


def points(output: Output, lookahead: Lookahead | None) -> tuple[str, ...]:
    """The points that the output and Lookahead store."""
    slow = (SLOW,) if lookahead else ()
    if isinstance(output, Last):
        return slow
    return (*slow, ANSWER, _TRAIL) if isinstance(output, Best) else (*slow, ANSWER)


def prepare_last_move(z: Point) -> None:
    """Let the compiled kernel advance an EMA, if the move will give the iteration's result."""
    output, lookahead, number = z.settings["output"], z.layout.lookahead, z.progress.iteration + 1
    is_final = z.layout.only_moves and not (lookahead and lookahead._may_pull(z))
    if is_final and type(output) is EMA and number > 1 and output.decay:
        z.answer_share = output._share(_Visit(number), {})


def offer_iterate(z: Point, iterate: Vector) -> None:
    """Offer the point with which an iteration ends."""
    output = z.settings["output"]
    if output._takes_iterates and ANSWER in z.layout.averages:
        speed = _speed(z, iterate) if isinstance(output, Best) else math.nan
        rest = iterate.off(z.answered) if z.answer_share else iterate
        offer(z, rest, _Visit(z.progress.iteration + 1, speed=speed))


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
