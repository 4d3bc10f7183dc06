"""The search for Adam's best setting on a task."""

from collections.abc import Iterator
from statistics import geometric_mean
from typing import NamedTuple

from suite.optimizers import Entrant, adam
from suite.results import Results
from suite.tasks import Task

DEVELOPMENT_SEEDS = (0, 1)
LEAST_SETTINGS_WHEN_LONG = 10
BETAS = (0.0, 0.5, 0.9)


class Point(NamedTuple):
    """A place on an unbounded lattice: the step size is 0.001 · 2^size, and the ratio 3^ratio."""

    size: int
    beta: int
    ratio: int

    @property
    def entrant(self) -> Entrant:
        return adam(1e-3 * 2.0**self.size, BETAS[self.beta], 3.0**self.ratio)

    def neighbors(self, task: Task) -> Iterator["Point"]:
        for sign in (1, -1):
            yield self._replace(size=self.size + sign)
            if task.has_adversary:
                yield self._replace(ratio=self.ratio + sign)
            if 0 <= self.beta + sign < len(BETAS):
                yield self._replace(beta=self.beta + sign)
            if SEARCHES[task.tier].has_diagonals:
                # This changes the model's step size, and leaves the adversary's nearly as it is.
                yield self._replace(size=self.size + sign, ratio=self.ratio - sign)


class Search(NamedTuple):
    start: list[Point]
    least_settings: int
    finalists: int
    has_diagonals: bool


_COARSE = [Point(size, 1, ratio) for size in (-2, 0, 2) for ratio in (0, 1)]
SEARCHES = {
    "small": Search([*_COARSE, Point(1, 0, 0), Point(1, 2, 0)], 20, 3, has_diagonals=True),
    "real": Search([Point(size, 1, 0) for size in (-2, 0, 2)], 12, 2, has_diagonals=False),
}


def tuned_adam(results: Results, task: Task, turns: int) -> Entrant:
    """Searches on one seed, and picks among the finalists by their scores on both."""
    return _tune(results, task, turns).entrant


def _tune(results: Results, task: Task, turns: int) -> Point:
    def score(point: Point, seed: int = DEVELOPMENT_SEEDS[0]) -> float:
        return results.get(task, point.entrant, seed, turns).score

    start, least, finalists, _ = SEARCHES[task.tier]
    if turns != task.turns:
        # Long runs are dear, so their search starts from what the short ones found.
        least = LEAST_SETTINGS_WHEN_LONG
        short = _tune(results, task, task.turns)
        start = [short._replace(size=short.size - halvings) for halvings in range(3)]
    scores = {point: score(point) for point in start}

    # The search ends only when the best point is surrounded, so it never lies on an edge.
    while True:
        ranking = sorted(scores, key=scores.__getitem__)
        surrounded = all(neighbor in scores for neighbor in ranking[0].neighbors(task))
        if surrounded and len(scores) >= least:
            break
        around = (near for point in ranking for near in point.neighbors(task))
        fresh = next(near for near in around if near not in scores)
        scores[fresh] = score(fresh)

    return min(
        ranking[:finalists],
        key=lambda point: geometric_mean(score(point, seed) for seed in DEVELOPMENT_SEEDS),
    )
