"""The stored results as Markdown tables. A run that has not been made shows as a dash."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from statistics import geometric_mean
from typing import TypeVar

from suite.comparison import Comparison
from suite.optimizers import AUTO, FIRST_EDITION, METHODS, SOAP, UNTUNED_ADAM, Entrant
from suite.results import MissingRunError
from suite.tasks import Task

T = TypeVar("T")
Column = Callable[[Comparison], float]

SCORES: dict[str, Column] = {
    "AutoMinMax": lambda comparison: comparison.at_equal_calls(AUTO).score,
    "AutoMinMax, equal time": lambda comparison: comparison.at_equal_time(AUTO).score,
    "`edition=1`": lambda comparison: comparison.at_equal_calls(FIRST_EDITION).score,
    "untuned Adam": lambda comparison: comparison.at_equal_calls(UNTUNED_ADAM).score,
    "SOAP": lambda comparison: comparison.at_equal_calls(SOAP).score,
}
TIMES: dict[str, Column] = {
    "AutoMinMax": lambda comparison: comparison.at_equal_calls(AUTO).seconds,
    "AutoMinMax, equal time": lambda comparison: comparison.at_equal_time(AUTO).seconds,
}


def report(usual: Sequence[Comparison], long: Sequence[Comparison]) -> str:
    variants = sorted({*usual[0].results.entrants("auto")} - {AUTO, FIRST_EDITION})
    sections = {
        "Score over tuned Adam's (lower is better)": _ratios(usual, SCORES),
        "CPU time over tuned Adam's": _ratios(usual, TIMES),
        "The methods with the base auto, on the first seed: score over tuned Adam's": _ratios(
            usual,
            {entrant.optimizer: partial(_on_first_seed, entrant) for entrant in (AUTO, *METHODS)},
        ),
        "Ten times the calls: score over that of Adam tuned for this length": _ratios(
            long, {"AutoMinMax": SCORES["AutoMinMax"]}
        ),
        "Variants of AutoMinMax: score over the default's": _ratios(
            usual, {f"`{variant.setting}`": _over_default(variant) for variant in variants}
        ),
        "Tuned Adam": _baselines([*usual, *long]),
    }
    return "\n\n".join(f"### {title}\n\n{table}" for title, table in sections.items() if table)


def stored(read: Callable[[Comparison], T], comparison: Comparison) -> T | None:
    with suppress(MissingRunError):
        return read(comparison)
    return None


def groups_of(tasks: Iterable[Task]) -> dict[str, list[Task]]:
    """The sets of tasks that have a mean."""
    groups: dict[str, list[Task]] = {}
    for task in tasks:
        groups.setdefault(f"{task.tier} tier", []).append(task)
        if task.held_out:
            groups.setdefault(f"{task.tier} tier, held out", []).append(task)
    return groups


def _on_first_seed(entrant: Entrant, comparison: Comparison) -> float:
    """Over Adam's mean on all seeds, which is less noisy."""
    ours = replace(comparison, seeds=comparison.seeds[:1]).measure(entrant)
    return ours.score / comparison.measure(comparison.tuned()).score


def _over_default(variant: Entrant) -> Column:
    return lambda comparison: comparison.measure(variant).score / comparison.measure(AUTO).score


def _ratios(comparisons: Sequence[Comparison], columns: dict[str, Column]) -> str:
    if not comparisons or not columns:
        return ""
    values = {c.task: [stored(column, c) for column in columns.values()] for c in comparisons}
    rows = [
        [task.name + " (held out)" * task.held_out, *map(_number, row)]
        for task, row in values.items()
    ]
    for name, tasks in groups_of(values).items():
        by_column = zip(*map(values.get, tasks), strict=True)
        means = [None if None in column else geometric_mean(column) for column in by_column]
        rows.append([f"**geometric mean, {name}**", *map(_number, means)])
    return _table(["task", *columns], rows)


def _baselines(comparisons: Sequence[Comparison]) -> str:
    def describe(comparison: Comparison) -> list[str]:
        score, seconds = comparison.measure(comparison.tuned())
        return [f"`{comparison.tuned().setting}`", f"{score:.3g}", f"{seconds:.1f}"]

    rows = [[c.task.name, str(c.turns), *(stored(describe, c) or "–––")] for c in comparisons]
    return _table(["task", "turns", "setting", "score", "CPU seconds"], rows)


def _number(value: float | None) -> str:
    return "–" if value is None else f"{value:.2f}"


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
