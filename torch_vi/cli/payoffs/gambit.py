"""Gambit's strategic games (.nfg), with a list of payoffs or a list of outcomes."""

from pathlib import Path

import numpy as np

from torch_vi._utils.gambit import Tokens
from torch_vi.cli.payoffs import numbers
from torch_vi.cli.payoffs.base import PayoffFile, check_shape


def read_gambit(path: Path, text: str) -> PayoffFile:
    tokens = Tokens(path, text)
    for pattern in ("(?i)NFG", "1", "[RDrd]", '(?s)".*"'):
        tokens.take(pattern, 'a start such as NFG 1 R "title"')
    players = tokens.names()
    if len(players) != 2:
        raise ValueError(
            f"{path} is a game of {len(players)} player{'s' * (len(players) != 1)}, but only games "
            "of two players can be solved"
        )
    tokens.take("{", "{ and the strategies")
    names = [tokens.names() for _ in players] if tokens.next == "{" else []
    rows, columns = (
        map(len, names) if names else (tokens.integer("a number of strategies") for _ in players)
    )
    tokens.take("}", "} after the two players' strategies")
    check_shape(path, (rows, columns), rows * columns)
    if tokens.is_at_string:
        tokens.string("a comment with its closing quote")

    if tokens.next == "{":
        outcomes = _outcomes(tokens)
        expected, count = f"an outcome from 0 to {len(outcomes) - 1}", len(outcomes)
        pairs = [outcomes[tokens.integer(expected, below=count)] for _ in range(rows * columns)]
    else:
        pairs = [_payoffs(tokens) for _ in range(rows * columns)]
    tokens.take("", f"the end of the file after the {rows} × {columns} cells")

    first, second = np.array(pairs).reshape(columns, rows, 2).T  # the row changes fastest
    total = _constant_sum(path, first, second)
    note = f"The row player is {players[0]!r}. The two players' gains add up to {total:.10g}."
    row_names, column_names = names or (None, None)
    return PayoffFile(first.copy(), row_names, column_names, [note], are_gains=True)


def _outcomes(tokens: Tokens) -> list[tuple[float, float]]:
    outcomes = [(0.0, 0.0)]  # number 0 is the null outcome
    tokens.take("{", "{ and the outcomes")
    while tokens.next != "}":
        tokens.take("{", "{ and an outcome")
        tokens.string("the outcome's name in quotes")
        outcomes.append(_payoffs(tokens))
        tokens.take("}", "} after the outcome's two payoffs")
    tokens.take("}", "} after the outcomes")
    return outcomes


def _constant_sum(path: Path, first: np.ndarray, second: np.ndarray) -> float:
    halves = first / 2 + second / 2  # which cannot overflow
    if np.ptp(halves) > 1e-9 * np.ptp(first / 2) + 1e-14 * abs(first).max():  # beyond rounding
        low, high = (
            f"{2 * float(halves[i, j]):.15g} in row {i + 1}, column {j + 1}"
            for i, j in (divmod(k, first.shape[1]) for k in (halves.argmin(), halves.argmax()))
        )
        raise ValueError(
            f"{path}: the sum of the players' payoffs is not constant. It is {low}, and {high}. "
            "This command solves only constant-sum games. Others need vi.games.Nash, in Python"
        )
    return 2 * float(halves[0, 0]) + 0.0


def _payoffs(tokens: Tokens) -> tuple[float, float]:
    return _payoff(tokens), _payoff(tokens)


def _payoff(tokens: Tokens) -> float:
    value = numbers.parse(tokens.next, ".")
    tokens.take(".+", "a payoff for each player in each cell", is_valid=value is not None)
    return value or 0.0
