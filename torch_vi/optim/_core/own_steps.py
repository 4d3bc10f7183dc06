"""Lookahead on the sum of the optimizer's own steps, in place of a stored point.

    z ← z − (1 − weight)·d,    d ← 0    where d is the sum of the steps since the last pull

Without edits that is the same pull. But it cannot undo what a script writes into the weights,
however few the entries. And each parameter counts its own steps, so a critic that takes several in
one iteration is pulled as often as with an optimizer of its own.
"""

from torch_vi.optim._core.point import Point
from torch_vi.optim._core.state import DISPLACEMENT, is_projected
from torch_vi.tensors import Vector


def take(z: Point, field: Vector) -> None:
    """`z.move(field, z.lr)`, and the pull, if it is of this kind and is due."""
    if DISPLACEMENT not in z.layout.slots:
        z.move(field, z.lr)
        return
    lookahead, sums = z.settings["lookahead"], z[DISPLACEMENT].on(field)
    sums.add_(z.params, -1.0)
    try:
        z.move(field, z.lr)
    finally:
        sums.add_(z.params)
    if due := sums.on(z.where(lambda _, state: state["step"] % lookahead.every == 0)):
        # Of a step that the script has cut short, the pull would take back more than was taken.
        pulled = due.off(z.where(lambda _, state: is_projected(state)))
        z.params.add_(pulled, lookahead.weight - 1)
        z.project(pulled)  # the first step may have begun outside the set
        due.zero_()
