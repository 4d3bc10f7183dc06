"""What a comparison's runs add up to."""

import math
from collections.abc import Iterable, Iterator
from statistics import median
from typing import NamedTuple

from torch_vi.cli.comparison.plan import Plan, Trial
from torch_vi.gan import cautions
from torch_vi.gan.files import RunRecord
from torch_vi.gan.optimizers import base_name

_HIGHER_IS_BETTER = ("precision", "recall", "modes_covered", "rarest_class", "novelty")


class Cell(NamedTuple):
    """One method at one step size. A run that diverged counts as infinitely bad."""

    step_size: float
    values: list[float]
    """One for each seed."""

    @property
    def median(self) -> float:
        return median(self.values)


class Standings:
    """Attributes:
    rows: each method's cells, by rising step size.
    good_enough: the median at which a step size counts as working. Unless the plan gives it, it is
        a factor of two from the best median of all methods.
    """

    def __init__(self, plan: Plan, runs: list[tuple[Trial, RunRecord]], measure: str) -> None:
        self.plan, self.runs, self.measure = plan, runs, measure
        self.sign = -1 if plan.metric.startswith(_HIGHER_IS_BETTER) else 1
        values: dict[str, dict[float, list[float]]] = {}
        for trial, result in runs:
            value = (
                self.sign * math.inf if result.status == "diverged" else result.quality[plan.metric]
            )
            values.setdefault(trial.name, {}).setdefault(trial.step_size, []).append(value)
        self.rows = {name: [Cell(*item) for item in row.items()] for name, row in values.items()}
        best = self.best(cell for row in self.rows.values() for cell in row).median
        self.good_enough = best * 2.0**self.sign if plan.good_enough is None else plan.good_enough

    def best(self, cells: Iterable[Cell]) -> Cell:
        return min(cells, key=lambda cell: self.sign * cell.median)

    def works(self, cell: Cell) -> bool:
        return (
            math.isfinite(cell.median) and self.sign * cell.median <= self.sign * self.good_enough
        )

    def cautions(self) -> Iterator[tuple[str, str]]:
        """What may make the comparison unfair, each with the name of the method that it is for."""
        has_adam = any(base_name(trial.settings) == "adam" for trial, _ in self.runs)
        for trial, result in self.runs:
            for about in (cautions.about_average, cautions.about_model):
                yield from ((trial.name, caution) for caution in about(trial.settings, result))
            if has_adam and base_name(trial.settings) == "sgd":
                yield (
                    trial.name,
                    "it takes plain steps, where others take Adam's. See optimizer.base",
                )

    def seconds(self, name: str) -> tuple[float, float]:
        """The median time of the method's finished runs, on the clock and on the CPU."""
        results = [r for trial, r in self.runs if trial.name == name and r.status == "finished"]
        if not results:
            return math.nan, math.nan
        return median(r.seconds for r in results), median(r.cpu_seconds for r in results)
