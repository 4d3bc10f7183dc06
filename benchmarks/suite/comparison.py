"""The measurements, all on seeds that played no part in tuning or design."""

from dataclasses import dataclass
from statistics import geometric_mean, median

from suite.optimizers import Entrant
from suite.results import Result, Results
from suite.tasks import Task
from suite.tuning import tuned_adam

CONFIRMATION_SEEDS = (101, 102, 103)
LONG = 10
TIME_TOLERANCE = 1.03
TIME_ATTEMPTS = 3


@dataclass(frozen=True)
class Comparison:
    """Sets optimizers against tuned Adam on one task, at `length` times the usual turns."""

    results: Results
    task: Task
    seeds: tuple[int, ...] = CONFIRMATION_SEEDS
    length: int = 1

    @property
    def turns(self) -> int:
        return self.length * self.task.turns

    def tuned(self) -> Entrant:
        return tuned_adam(self.results, self.task, self.turns)

    def measure(self, entrant: Entrant, turns: int | None = None) -> Result:
        """The geometric mean of the seeds' scores, and the median of their times."""
        runs = [
            self.results.get(self.task, entrant, seed, turns or self.turns) for seed in self.seeds
        ]
        scores, seconds = zip(*runs, strict=True)
        return Result(geometric_mean(scores), median(seconds))

    def at_equal_calls(self, entrant: Entrant) -> Result:
        """The score and the time, each as a multiple of tuned Adam's."""
        return self._relative(entrant, self.turns)

    def at_equal_time(self, entrant: Entrant) -> Result:
        """The same, with the turns cut until the run takes no longer than Adam's."""
        turns, ratios = self.turns, self.at_equal_calls(entrant)
        for _ in range(TIME_ATTEMPTS):
            if ratios.seconds > TIME_TOLERANCE:
                turns = max(1, int(turns / ratios.seconds))
                ratios = self._relative(entrant, turns)
        return ratios

    def _relative(self, entrant: Entrant, turns: int) -> Result:
        ours, baseline = self.measure(entrant, turns), self.measure(self.tuned())
        return Result(ours.score / baseline.score, ours.seconds / baseline.seconds)
