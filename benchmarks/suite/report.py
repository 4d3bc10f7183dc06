"""The stored results as Markdown tables. A run that has not been made shows as a dash."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from statistics import geometric_mean
from typing import TypeVar

from suite.comparison import Comparison
from suite.optimizers import AUTO, SOAP, UNTUNED_ADAM, Entrant
from suite.results import MissingRunError

T = TypeVar("T")
Column = Callable[[Comparison], float]

SCORES: dict[str, Column] = {
    "AutoMinMax": lambda comparison: comparison.at_equal_calls(AUTO).score,
    "AutoMinMax, equal time": lambda comparison: comparison.at_equal_time(AUTO).score,
    "untuned Adam": lambda comparison: comparison.at_equal_calls(UNTUNED_ADAM).score,
    "SOAP": lambda comparison: comparison.at_equal_calls(SOAP).score,
}
TIMES: dict[str, Column] = {
    "AutoMinMax": lambda comparison: comparison.at_equal_calls(AUTO).seconds,
    "AutoMinMax, equal time": lambda comparison: comparison.at_equal_time(AUTO).seconds,
    "SOAP": lambda comparison: comparison.at_equal_calls(SOAP).seconds,
}


def report(usual: Sequence[Comparison], long: Sequence[Comparison]) -> str:
    variants = [entrant for entrant in usual[0].results.entrants("auto") if entrant != AUTO]
    sections = {
        "Score over tuned Adam's (lower is better)": _ratios(usual, SCORES),
        "CPU time over tuned Adam's": _ratios(usual, TIMES),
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
    groups = {"all": list(values.values())}
    if len({task.held_out for task in values}) == 2:
        groups["development"] = [row for task, row in values.items() if not task.held_out]
        groups["held out"] = [row for task, row in values.items() if task.held_out]
    for name, group in groups.items():
        means = [None if None in c else geometric_mean(c) for c in zip(*group, strict=True)]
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
