"""A solved game as a report, as JSON and as a spreadsheet."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torch_vi.cli import spreadsheets
from torch_vi.games import ExtensiveGame, MatrixGame, Traffic
from torch_vi.solver import Result

_UNUSED = 5e-7  # a probability that would print as 0


class Answer(ABC):
    def __init__(self, result: Result, value: float, notes: list[str]) -> None:
        self.result, self.value, self.notes = result, value, notes

    def as_report(self, most_lines: int | None = None) -> str:
        result = self.result
        outcome = (
            "Converged" if result.status == "converged" else f"NOT converged ({result.status})"
        )
        calls = f"{result.operator_calls:,} operator call{'s' * (result.operator_calls != 1)}"
        status = [f"{outcome} after {calls} and {result.seconds:.1f} s."]
        if result.status != "converged":
            status.append(f"The run ended because {result.message}.")
        lines = [*self._introduction(), *self.notes, "", *status, *self._findings(most_lines)]
        return "".join(_printable(line) + "\n" for line in lines)

    def as_json(self) -> str:
        result, (gap, value) = self.result, (_finite(self.result.gap), _finite(self.value))
        head = {"status": result.status, "gap": gap, "value": value, **self._details()}
        tail = {"operator_calls": result.operator_calls, "method": result.method}
        return json.dumps({**head, **tail, "message": result.message, "notes": self.notes}) + "\n"

    def as_csv(self) -> str:
        return spreadsheets.as_csv(self._table())

    @abstractmethod
    def _introduction(self) -> list[str]: ...

    @abstractmethod
    def _findings(self, most_lines: int | None) -> list[str]: ...

    @abstractmethod
    def _details(self) -> dict[str, Any]: ...

    @abstractmethod
    def _table(self) -> Iterable[Sequence[Any]]: ...


class MatrixAnswer(Answer):
    def __init__(
        self,
        result: Result,
        game: MatrixGame,
        path: Path,
        names: Sequence[list[str] | None],
        notes: list[str],
        row_maximizes: bool,
    ) -> None:
        super().__init__(result, game.value(), notes)
        self._path, self._row_maximizes = path, row_maximizes
        self._strategies = [strategy.tolist() for strategy in result.solution]
        self._names = [
            [name or f"{kind} {i + 1}" for i, name in enumerate(given or [""] * len(strategy))]
            for kind, given, strategy in zip(
                ("row", "column"), names, self._strategies, strict=True
            )
        ]

    def _introduction(self) -> list[str]:
        reading = "gains." if self._row_maximizes else "losses. For gains, add --row-maximizes."
        rows, columns = map(len, self._strategies)
        return [f"{self._path} is a {rows} × {columns} game of the row player's {reading}"]

    def _findings(self, most_lines: int | None) -> list[str]:
        lines = [f"Value: {self.value:.10g}, to within the gap of {self.result.gap:.1e}"]
        for kind, names, strategy in zip(
            ("Row", "Column"), self._names, self._strategies, strict=True
        ):
            used = [pair for pair in zip(strategy, names, strict=True) if pair[0] >= _UNUSED]
            used.sort(key=lambda pair: -round(pair[0], 6))
            lines += ["", f"{kind} player, on {len(used):,} of {len(names):,} strategies:"]
            lines += _shortened([f"  {p:.6f}  {name}" for p, name in used], most_lines)
        return lines

    def _details(self) -> dict[str, Any]:
        reading = {"row_maximizes": self._row_maximizes}
        return {"strategies": self._strategies, "names": self._names, **reading}

    def _table(self) -> Iterable[Sequence[Any]]:
        yield "player", "strategy", "probability"
        for kind, names, strategy in zip(
            ("row", "column"), self._names, self._strategies, strict=True
        ):
            yield from ((kind, *pair) for pair in zip(names, strategy, strict=True))


class TreeAnswer(Answer):
    def __init__(
        self, result: Result, game: ExtensiveGame, path: Path, players: list[str], notes: list[str]
    ) -> None:
        super().__init__(result, game.value(), notes)
        self._path, self._game, self._players = path, game, players
        self._strategies = [game.strategy(0), game.strategy(1)]

    def _introduction(self) -> list[str]:
        first, second = self._players
        return [f"{self._path} is a game tree of {first!r} against {second!r}."]

    def _findings(self, most_lines: int | None) -> list[str]:
        value = f"Value for {self._players[0]!r}: {self.value:.10g}"
        lines = [f"{value}, to within the gap of {self.result.gap:.1e}"]
        for player, strategy in enumerate(self._strategies):
            plan, reached = self.result.solution[player].tolist(), []
            for name, actions, first in self._game.form.decisions[player]:
                if any(plan[first : first + len(actions)]):
                    moves = (f"{p:.6f} {a}" for a, p in strategy[name].items() if p >= _UNUSED)
                    reached.append(f"  {name}:  {',  '.join(moves)}")
            count = f"{len(reached):,} of {len(strategy):,} information sets"
            lines += ["", f"{self._players[player]!r}, whose own moves lead to {count}:"]
            lines += _shortened(reached, most_lines)
        return lines

    def _details(self) -> dict[str, Any]:
        return {"players": self._players, "strategies": self._strategies}

    def _table(self) -> Iterable[Sequence[Any]]:
        yield "player", "information set", "action", "probability"
        for player, strategy in zip(self._players, self._strategies, strict=True):
            for name, moves in strategy.items():
                yield from ((player, name, *move) for move in moves.items())


class TrafficAnswer(Answer):
    def __init__(self, result: Result, game: Traffic, path: Path, notes: list[str]) -> None:
        super().__init__(result, game.beckmann(), notes)
        self._path, self._ends, self._demands = path, game._ends, game._demands
        self._flows, self._costs = game.link_flows().tolist(), game.link_costs().tolist()
        self._total = math.fsum(v * c for v, c in zip(self._flows, self._costs, strict=True) if v)

    def _introduction(self) -> list[str]:
        trips = f"{self._demands.sum():,.0f} trips between {len(self._demands):,} pairs of zones"
        closed = f" ({count:,} closed)" if (count := self._costs.count(math.inf)) else ""
        return [f"{self._path} has {len(self._ends):,} links{closed}, and {trips}."]

    def _findings(self, most_lines: int | None) -> list[str]:
        _, *rows = self._table()
        rows.sort(key=lambda row: -row[2])
        return [
            f"Relative gap: {self.result.gap:.1e}",
            f"Beckmann objective: {self.value:,.3f}",
            f"Total cost: {self._total:,.3f}",
            "",
            "The links, busiest first:",
            f"{'from':>8}{'to':>8}{'flow':>14}{'cost':>12}",
            *_shortened([f"{a:8}{b:8}{v:14,.2f}{c:12.4f}" for a, b, v, c in rows], most_lines),
        ]

    def _details(self) -> dict[str, Any]:
        costs = {"link_costs": [*map(_finite, self._costs)], "total_cost": self._total}
        return {"strategies": [self._flows], "links": self._ends, **costs}

    def _table(self) -> Iterable[Sequence[Any]]:
        yield "from", "to", "flow", "cost"
        for ends, flow, cost in zip(self._ends, self._flows, self._costs, strict=True):
            yield *ends, flow, cost


def _shortened(lines: list[str], most: int | None) -> list[str]:
    if most is None or len(lines) <= most + 1:
        return lines
    return [*lines[:most], f"  and {len(lines) - most:,} more. --out and --json give them all."]


def _printable(line: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


def _finite(number: float | None) -> float | None:
    return number if number is not None and math.isfinite(number) else None
