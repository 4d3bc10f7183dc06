"""The search for Adam's best setting on a task."""

from collections.abc import Iterator
from statistics import geometric_mean
from typing import NamedTuple

from suite.optimizers import Entrant, adam
from suite.results import Results
from suite.tasks import Task

DEVELOPMENT_SEEDS = (0, 1)
LEAST_SETTINGS = 20
LEAST_SETTINGS_WHEN_LONG = 10
FINALISTS = 3
BETAS = (0.0, 0.5, 0.9)


class Point(NamedTuple):
    """A place on an unbounded lattice: the step size is 0.001 · 2^size, and the ratio 3^ratio."""

    size: int
    beta: int
    ratio: int

    @property
    def entrant(self) -> Entrant:
        return adam(1e-3 * 2.0**self.size, BETAS[self.beta], 3.0**self.ratio)

    def neighbors(self) -> Iterator["Point"]:
        for sign in (1, -1):
            yield self._replace(size=self.size + sign)
            yield self._replace(ratio=self.ratio + sign)
            if 0 <= self.beta + sign < len(BETAS):
                yield self._replace(beta=self.beta + sign)
            # This move changes the model's step size, and leaves the adversary's nearly as it is.
            yield self._replace(size=self.size + sign, ratio=self.ratio - sign)


COARSE = [Point(size, 1, ratio) for size in (-2, 0, 2) for ratio in (0, 1)]
COARSE += [Point(1, 0, 0), Point(1, 2, 0)]


def tuned_adam(results: Results, task: Task, turns: int) -> Entrant:
    """Searches on one seed, and picks among the finalists by their scores on both."""
    return _tune(results, task, turns).entrant


def _tune(results: Results, task: Task, turns: int) -> Point:
    def score(point: Point, seed: int = DEVELOPMENT_SEEDS[0]) -> float:
        return results.get(task, point.entrant, seed, turns).score

    if turns == task.turns:
        start, least = COARSE, LEAST_SETTINGS
    else:
        # Long runs are dear, so their search starts from what the short ones found.
        least = LEAST_SETTINGS_WHEN_LONG
        short = _tune(results, task, task.turns)
        start = [short._replace(size=short.size - halvings) for halvings in range(3)]
    scores = {point: score(point) for point in start}

    # The search ends only when the best point is surrounded, so it never lies on an edge.
    while True:
        ranking = sorted(scores, key=scores.__getitem__)
        surrounded = all(neighbor in scores for neighbor in ranking[0].neighbors())
        if surrounded and len(scores) >= least:
            break
        fresh = next(near for point in ranking for near in point.neighbors() if near not in scores)
        scores[fresh] = score(fresh)

    return min(
        ranking[:FINALISTS],
        key=lambda point: geometric_mean(score(point, seed) for seed in DEVELOPMENT_SEEDS),
    )
