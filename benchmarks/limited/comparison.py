"""The stored runs, Cooper's tuning, and the table."""

import csv
import math
from itertools import product
from pathlib import Path
from statistics import fmean

from limited.problems import HELD_OUT, PROBLEMS
from limited.training import Outcome, train

RESULTS = Path(__file__).with_name("results.csv")
COLUMNS = ("problem", "entrant", "setting", "seed", *Outcome._fields)
SEEDS = (101, 102, 103)
UNITS = (1e-4, 1.0, 1e3)
TOLERANCE = 0.05
FINE = 2.0
"""Within the tolerance, a violation of 1% counts as 2% of the objective, so it does not pay."""

Place = tuple[int, int, int]
"""Cooper's setting: two step sizes as powers of √10, and the place of its damping in DAMPINGS."""
DAMPINGS = (0.0, 10.0, 100.0)


def run(name: str, entrant: str, seed: int, **options: float) -> Outcome:
    """From the file of results, or else by training."""
    key = [name, entrant, " ".join(f"{k}={v:.3g}" for k, v in options.items()), str(seed)]
    for row in _rows():
        if row[:4] == key:
            return Outcome(*map(float, row[4:]))
    outcome = train(PROBLEMS[name], entrant, seed, **options)
    _write([[*key, *(f"{figure:.5g}" for figure in outcome)]], "a")
    print(*key, *outcome, flush=True)
    return run(name, entrant, seed, **options)


def forget() -> None:
    _write([row for row in _rows() if row[1] != "limits"], "w")


def tuned(name: str) -> dict[str, float]:
    """The best of a coarse grid of 18, and then of its neighbours, until none is better."""

    def rank(place: Place) -> tuple[float, float]:
        objective, violation, _ = run(name, "cooper", 0, **_setting(place))
        is_finite = math.isfinite(objective + violation)
        fined = objective * (1 + FINE * max(violation, 0.0))
        return (max(violation, TOLERANCE), fined) if is_finite else (math.inf, math.inf)

    best = min(product((-6, -4, -3), (-6, -4, -2), (0, 1)), key=rank)
    while (better := min([best, *_neighbours(best)], key=rank)) != best:
        best = better
    return _setting(best)


def coopers(name: str) -> list[Outcome]:
    return [run(name, "cooper", seed, **tuned(name)) for seed in SEEDS]


def ours(name: str) -> list[Outcome]:
    """Each seed has another unit. That the unit changes only the rounding is a test's matter."""
    return [run(name, "limits", seed, unit=unit) for seed, unit in zip(SEEDS, UNITS, strict=True)]


def ours_with_adam(name: str) -> list[Outcome]:
    return [run(name, "limits", seed, adam=tuned(name)["adam"]) for seed in SEEDS]


def table(names: list[str]) -> str:
    """Objectives are means over the seeds, and violations the worst of them."""
    lines = [
        "| Problem | Cooper's objective | Ours | With its Adam "
        "| Cooper's violation, training / test | Ours | With its Adam |",
        "| --- " * 7 + "|",
    ]
    for name in names:
        runs = coopers(name), ours(name), ours_with_adam(name)
        theirs, *others = (fmean(outcome.objective for outcome in outcomes) for outcomes in runs)
        cells = [
            name + "*" * (PROBLEMS[name] in HELD_OUT),
            f"{theirs:.3g}",
            *(f"{other / theirs - 1:+.1%}" for other in others),
            *map(_violations, runs),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _violations(outcomes: list[Outcome]) -> str:
    _, *columns = zip(*outcomes, strict=True)
    return " / ".join(f"{max(column):.1%}" for column in columns if not math.isnan(column[0]))


def _setting(place: Place) -> dict[str, float]:
    adam, ascent, damping = place
    return {"adam": 10 ** (adam / 2), "ascent": 10 ** (ascent / 2), "damping": DAMPINGS[damping]}


def _neighbours(place: Place) -> list[Place]:
    a, b, c = place
    near = [(a + i, b + j, c) for i, j in product((-1, 0, 1), repeat=2)]
    return near + [(a, b, other) for other in (c - 1, c + 1) if 0 <= other < len(DAMPINGS)]


def _rows() -> list[list[str]]:
    lines = RESULTS.read_text("utf-8").splitlines() if RESULTS.exists() else []
    return [*csv.reader(lines[1:])]


def _write(rows: list[list[str]], mode: str) -> None:
    with RESULTS.open(mode, newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows if file.tell() else [COLUMNS, *rows])
