"""The whole suite as one picture."""

from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from suite.comparison import Comparison
from suite.report import SCORES, stored

STYLES = {
    "untuned Adam": {"marker": "x", "color": "0.45"},
    "SOAP": {"marker": "^", "color": "tab:orange"},
    "AutoMinMax, equal time": {"marker": "o", "color": "tab:blue", "markerfacecolor": "white"},
    "AutoMinMax": {"marker": "o", "color": "tab:blue"},
}
LARGEST_SHOWN = 32


def draw(comparisons: Sequence[Comparison], path: Path) -> None:
    figure = Figure(figsize=(8, 1.8 + 0.3 * len(comparisons)), layout="constrained")
    axes = figure.subplots()
    names = [c.task.name + " (held out)" * c.task.held_out for c in comparisons]

    for label, style in STYLES.items():
        ratios = [stored(SCORES[label], comparison) for comparison in comparisons]
        ratios.append(None if None in ratios else geometric_mean(ratios))
        shown = {row: min(r, LARGEST_SHOWN) for row, r in enumerate(ratios) if r is not None}
        if shown:
            axes.plot(list(shown.values()), list(shown), linestyle="", label=label, **style)

    axes.set_xscale("log")
    axes.axvline(1, color="black", linewidth=1)
    axes.axvspan(1, 1.15 * LARGEST_SHOWN, color="tab:red", alpha=0.06, linewidth=0)
    axes.axhline(len(names) - 0.5, color="0.6", linewidth=0.8)
    axes.set_xlim(right=1.15 * LARGEST_SHOWN)
    axes.xaxis.set_major_locator(LogLocator(base=2))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: "≥" * bool(x >= LARGEST_SHOWN) + f"{x:g}")
    )
    axes.set_xlabel("score over tuned Adam's (the shaded side is worse than tuned Adam)")
    axes.set_yticks(range(len(names) + 1), [*names, "geometric mean"])
    axes.set_ylim(len(names) + 0.6, -0.6)
    axes.grid(axis="y", color="0.9")
    figure.legend(loc="outside upper center", ncols=len(STYLES), frameon=False)
    figure.savefig(path, dpi=130)
