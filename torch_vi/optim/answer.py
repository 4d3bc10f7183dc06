"""The running mean behind `opt.output()`: what it stores, and how a point enters it."""

from torch_vi.optim.iterate import Iterate
from torch_vi.optim.player import ANSWER
from torch_vi.optim.run import Run
from torch_vi.outputs import Last, _Visit
from torch_vi.tensors import PerGroup, Scalar, Vector


def points(run: Run) -> tuple[str, ...]:
    """The points that the output stores."""
    return () if isinstance(run.output, Last) else (ANSWER,)


def offer_weighted(z: Iterate, run: Run, point: Vector, weight: Scalar, discount: float) -> None:
    """Offer a point that the method's theorem averages."""
    if not run.output._takes_iterates:
        # Groups' step sizes change in proportion, so the largest stands for all.
        largest = max(weight.values) if isinstance(weight, PerGroup) else weight
        _offer(z, run, point, _Visit(run.iteration + 1, largest, discount))


def offer_iterate(z: Iterate, run: Run, point: Vector) -> None:
    """Offer the point with which an iteration ends."""
    if run.output._takes_iterates and points(run):
        _offer(z, run, point, _Visit(run.iteration + 1, 1.0, 1.0))


def _offer(z: Iterate, run: Run, point: Vector, visit: _Visit) -> None:
    if share := run.output._share(visit, run.output_memory):
        z[ANSWER].lerp_(point, share)
