"""The whole suite as one picture."""

from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean

from matplotlib.figure import Figure

from suite.comparison import Comparison
from suite.report import SCORES

PANELS = {"AutoMinMax": "In as many steps", "AutoMinMax, equal time": "In as much CPU time"}
GROUPS = {"real widths, mean": "real", "small networks, mean": "small"}


def draw(comparisons: Sequence[Comparison], path: Path) -> None:
    figure = Figure(figsize=(8, 1.2 + 0.22 * len(comparisons)), layout="constrained")
    figure.suptitle(
        "AutoMinMax's error as a share of tuned Adam's (shorter is better)", weight="bold"
    )
    for axes, (column, title) in zip(
        figure.subplots(1, 2, sharey=True), PANELS.items(), strict=True
    ):
        rows = {}
        for mean, tier in GROUPS.items():
            group = [c for c in comparisons if c.task.tier == tier]
            if ratios := {
                c.task.name + " (held out)" * c.task.held_out: SCORES[column](c) for c in group
            }:
                rows |= ratios | {mean: geometric_mean(ratios.values())}
        for row, (name, ratio) in enumerate(rows.items()):
            is_mean = name in GROUPS
            color = "#d9534f" if ratio > 1 else "#17548a" if is_mean else "#8fbbe0"
            place = row + 0.6 * sum(earlier in GROUPS for earlier in [*rows][:row])
            axes.barh(place, ratio, color=color)
            weight = "bold" if is_mean else "normal"
            axes.text(max(ratio, 1) + 0.02, place, f"{ratio:.2f}", va="center", weight=weight)
            if axes is figure.axes[0]:
                axes.text(-0.02, place, name, va="center", ha="right", weight=weight)
        axes.axvline(1, color="black", linewidth=1)
        axes.set(title=title, xlim=(0, 2), ylim=(place + 0.7, -0.7), yticks=[])
        axes.set_xticks([0, 0.5, 1], ["0", "0.5", "tuned Adam"])
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
