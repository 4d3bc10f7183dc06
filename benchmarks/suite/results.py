"""The file of finished runs, which several processes may extend at once."""

import csv
import math
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

from suite.optimizers import Entrant
from suite.tasks import Task
from suite.training import train

DEFAULT_PATH = Path(__file__).with_name("results.csv")
COLUMNS = ("task", "version", "optimizer", "setting", "seed", "turns", "score", "seconds")


class Result(NamedTuple):
    score: float
    seconds: float


class MissingRunError(LookupError):
    """A report asked for a run that has not been made."""


class Results:
    """Answers from the file where it can. Otherwise it trains, unless it is `read_only`."""

    def __init__(self, path: Path = DEFAULT_PATH, *, read_only: bool = False) -> None:
        self.path, self.read_only = path, read_only
        self._runs: dict[tuple[str, ...], Result] = {}
        self._read()

    def get(self, task: Task, entrant: Entrant, seed: int, turns: int) -> Result:
        key = tuple(map(str, (task.name, task.version, *entrant, seed, turns)))
        if key not in self._runs:
            self._read()
        if key not in self._runs:
            if self.read_only:
                raise MissingRunError(key)
            score, seconds = _attempt(task, entrant, seed, turns)
            row = (*key, f"{score:.5g}", f"{seconds:.2f}")
            self._append(row)
            self._read()
            print(*row, flush=True)
        return self._runs[key]

    def entrants(self, optimizer: str) -> list[Entrant]:
        settings = {key[3] for key in self._runs if key[2] == optimizer}
        return [Entrant(optimizer, setting) for setting in sorted(settings)]

    def forget(self, optimizers: Container[str]) -> None:
        """Drops their runs, but for the first edition's. No other process may be writing."""
        kept = [row for row in self._rows() if row[2] not in optimizers or "edition=1" in row[3]]
        with self.path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([COLUMNS, *kept])
        self._read()

    def _rows(self) -> list[list[str]]:
        lines = self.path.read_text("utf-8").splitlines() if self.path.exists() else []
        return [row for row in csv.reader(lines) if row and tuple(row) != COLUMNS]

    def _read(self) -> None:
        self._runs = {tuple(row[:-2]): Result(*map(float, row[-2:])) for row in self._rows()}

    def _append(self, row: tuple[str, ...]) -> None:
        # A short write in append mode is atomic, so the rows of two processes do not mix.
        with self.path.open("a", newline="", encoding="utf-8") as file:
            rows = [row] if file.tell() else [COLUMNS, row]
            csv.writer(file, lineterminator="\n").writerows(rows)


def _attempt(task: Task, entrant: Entrant, seed: int, turns: int) -> tuple[float, float]:
    try:
        return train(task, entrant, seed, turns)
    except RuntimeError as error:
        # Binary cross-entropy and eigendecompositions raise on the NaNs of a diverged run.
        if not any(sign in str(error) for sign in ("between 0 and 1", "linalg")):
            raise
        return math.inf, math.nan
