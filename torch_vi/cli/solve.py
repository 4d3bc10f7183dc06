"""Solve a matrix game or a game tree, or find the equilibrium of a road network."""

import argparse
import sys
import warnings
from pathlib import Path

from torch_vi._utils import checks
from torch_vi._utils.files import replacing
from torch_vi.cli.answers import Answer, MatrixAnswer, TrafficAnswer, TreeAnswer
from torch_vi.games import ExtensiveGame, Game, MatrixGame, Traffic
from torch_vi.games.extensive.efg import GambitTree
from torch_vi.games.traffic import tntp
from torch_vi.solver import Result, solve

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_MATRIX_OPTIONS = ("row_maximizes", "names", "delimiter", "decimal", "sheet")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files", metavar="FILE", type=Path, nargs="+",
        help="payoffs as CSV, TSV, .xlsx, Gambit's .nfg, .npy, .npz or Matrix Market, a game tree "
        "as Gambit's .efg, or a TNTP network and its trips",
    )  # fmt: skip
    add("--tol", metavar="T", type=float, default=1e-6, help="the gap to reach (default: 1e-6)")
    add("--json", action="store_true", help="print JSON in place of the report")
    add("--out", metavar="FILE", type=Path, help="also write the answer: .json, .csv or .txt")
    add("--method", metavar="NAME", help="a method's name, in place of the solver's choice")
    add("--max-calls", metavar="N", type=int, default=200_000, help="default: 200000")
    add("--max-seconds", metavar="S", type=float)
    add("--log-dir", metavar="DIR", type=Path, help="write the gap for TensorBoard")

    add = parser.add_argument_group("a payoff matrix").add_argument
    add("--row-maximizes", action="store_true", help="the entries are the row player's gains")
    add("--names", choices=("none", "rows", "columns", "both"), help="which have names")
    add("--delimiter", metavar="D", help="a character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    add("--encoding", help="such as cp1251, for a file that is not Unicode")
    add("--sheet", metavar="NAME", help="for a workbook with several sheets of numbers")

    add = parser.add_argument_group("a road network").add_argument
    add("--toll-factor", metavar="X", type=float, default=0.0, help="cost per unit of toll")
    add("--distance-factor", metavar="X", type=float, default=0.0, help="cost per unit of length")


def run(arguments: argparse.Namespace) -> int:
    checks.optional_module("scipy", extra="solve")
    checks.non_negative("--tol", arguments.tol)
    if len(arguments.files) > 2:
        raise ValueError("give one payoff file, or a TNTP network and its trips")
    if arguments.out is not None:
        _check_out(arguments.out, arguments.files)
    answer = _game(arguments) if len(arguments.files) == 1 else _traffic(arguments)
    print(answer.as_json() if arguments.json else answer.as_report(most_lines=25), end="")
    if arguments.out is not None:
        forms = {".json": answer.as_json, ".csv": answer.as_csv, ".txt": answer.as_report}
        kind = arguments.out.suffix.lower()
        arguments.out.parent.mkdir(parents=True, exist_ok=True)
        with replacing(arguments.out) as file:  # Excel needs the mark to see UTF-8
            file.write(forms[kind]().encode("utf-8-sig" if kind == ".csv" else "utf-8", "replace"))
    return int(answer.result.status != "converged")


def _game(arguments: argparse.Namespace) -> Answer:
    from torch_vi.cli import payoffs  # it needs NumPy and SciPy

    _refuse(arguments, "a road network", "toll_factor", "distance_factor")
    delimiter = _DELIMITERS.get(arguments.delimiter, arguments.delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, tab or space, not {delimiter!r}")
    hints = payoffs.Hints(
        arguments.encoding, delimiter, arguments.decimal, arguments.names, arguments.sheet
    )
    (path,) = arguments.files
    file = payoffs.read(path, hints)
    if isinstance(file, GambitTree):
        _refuse(arguments, "a payoff matrix", *_MATRIX_OPTIONS)
        tree = ExtensiveGame(file.form)
        return TreeAnswer(_solve(tree, arguments), tree, path, file.players, file.notes)
    row_maximizes = arguments.row_maximizes or file.are_gains
    game = MatrixGame(file.matrix, row_maximizes=row_maximizes)
    names, notes = (file.row_names, file.column_names), file.notes
    del file  # of gains, the game has its own copy, and a matrix may be large
    return MatrixAnswer(_solve(game, arguments), game, path, names, notes, row_maximizes)


def _traffic(arguments: argparse.Namespace) -> Answer:
    net, trips = sorted(arguments.files, key=tntp.holds_trips)
    if not tntp.holds_trips(trips):
        raise ValueError(
            f"two files are a TNTP network and its trips, but neither {net} nor {trips} has a line "
            "that begins with 'Origin'. Give payoff files one at a time. A game with a table for "
            "each player needs vi.games.Nash, in Python"
        )
    _refuse(arguments, "a payoff matrix", *_MATRIX_OPTIONS, "encoding")
    factors = {name: getattr(arguments, name) for name in ("toll_factor", "distance_factor")}
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        game = Traffic.from_tntp(net, trips, **factors)
    return TrafficAnswer(_solve(game, arguments), game, net, [str(w.message) for w in caught])


def _solve(game: Game, arguments: argparse.Namespace) -> Result:
    return solve(
        game,
        arguments.tol,
        method=arguments.method,
        max_calls=checks.count("--max-calls", arguments.max_calls),
        max_seconds=arguments.max_seconds,
        progress=sys.stderr.isatty(),
        monitor=arguments.log_dir,
    )


def _refuse(arguments: argparse.Namespace, owner: str, *names: str) -> None:
    for name in names:
        if getattr(arguments, name):
            raise ValueError(f"--{name.replace('_', '-')} is an option for {owner}")


def _check_out(out: Path, inputs: list[Path]) -> None:
    if out.suffix.lower() not in (".json", ".csv", ".txt") or out.is_dir():
        raise ValueError(f"--out must be a file that ends in .json, .csv or .txt, but is {out}")
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise ValueError(f"--out would overwrite the input {out}")
