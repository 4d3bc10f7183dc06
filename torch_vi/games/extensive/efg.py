"""Gambit's game trees (.efg): a header, and then the nodes in depth-first order."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

from torch_vi._utils.gambit import Tokens
from torch_vi._utils.text import read_text
from torch_vi.games.extensive.sequence_form import SequenceForm
from torch_vi.games.extensive.tree import (
    LARGEST_PAYOFF,
    MOST_NODES,
    Tree,
    Unsolvable,
    check_players,
)

MOST_BYTES = 2**28

_DECIMAL = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
_FRACTION = re.compile(r"([-+]?[0-9]{1,300})/([0-9]{1,300})")
_PROBABILITY_ROUNDING = 1e-6  # Gambit has long written six decimals
_PAYOFF_ROUNDING = 1e-14  # as a share of a payoff that was written with 15 digits

_Description = TypeVar("_Description")


class GambitTree(NamedTuple):
    form: SequenceForm
    players: list[str]
    notes: list[str]
    """How the file was read."""


class _Payoffs(NamedTuple):
    first: float = 0.0
    second: float = 0.0
    size: float = 0.0
    """Of all the outcomes that were added up, which may have cancelled."""


class _Path(NamedTuple):
    """What has happened on the way to a node."""

    sequences: tuple[int, int]
    chance: float
    payoffs: _Payoffs


def read(path: str | os.PathLike[str], encoding: str | None, max_nodes: int) -> GambitTree:
    lines = read_text(path, most_bytes=MOST_BYTES, encoding=encoding).lines
    return parse(path, "".join(lines), max_nodes)


def parse(path: str | os.PathLike[str], text: str, max_nodes: int = MOST_NODES) -> GambitTree:
    tokens = Tokens(path, text)
    for pattern in ("(?i)EFG", "2", "[RDrd]"):
        tokens.take(pattern, 'a start such as EFG 2 R "title"')
    tokens.string("the title in quotes")
    players, reader = tokens.names(), _Reader(tokens)
    try:
        check_players(len(players))
        if tokens.is_at_string:
            tokens.string("a comment with its closing quote")
        reader.read_nodes(max_nodes)
        form = reader.tree.sequence_form(reader.names())
    except Unsolvable as error:
        raise ValueError(f"{path}, line {tokens.line(reader.start)}: {error}") from None
    note = f"The two players' gains add up to {reader.total:.10g}."
    return GambitTree(form, _distinct(enumerate(players, 1)), [note])


class _Reader:
    """A set or an outcome is known by its number. Only its first node has to describe it.

    Attributes:
        start: where in the text the present node begins.
        total: the sum of the two payoffs, from the leaf with the least rounding so far.
    """

    def __init__(self, tokens: Tokens) -> None:
        self.tree, self.start, self._tokens = Tree(), 0, tokens
        self.total, self._total_error, self._total_start = 0.0, math.inf, 0
        self._sets: tuple[dict[int, tuple[str, list[str]]], ...] = {}, {}
        self._chances: dict[int, list[float]] = {}
        self._outcomes: dict[int, tuple[float, float]] = {0: (0.0, 0.0)}

    def read_nodes(self, max_nodes: int) -> None:
        tokens, pending = self._tokens, [_Path((0, 0), 1.0, _Payoffs())]
        readers = {"c": self._chance, "p": self._decision, "t": self._leaf}
        nodes = 1
        while pending:
            self.start = tokens.position
            kind = tokens.take("[cpt]", "another node, which begins with c, p or t")
            tokens.string("the node's name in quotes")
            children = readers[kind](pending.pop())
            pending += reversed(children)
            if (nodes := nodes + len(children)) > max_nodes:
                raise Unsolvable(f"the tree has more than max_nodes={max_nodes:,} nodes")
        tokens.take("", "the end of the file, since the tree is complete")

    def names(self) -> list[list[str]]:
        return [_distinct((n, name) for n, (name, _) in own.items()) for own in self._sets]

    def _chance(self, path: _Path) -> list[_Path]:
        tokens = self._tokens
        given: list[float] | None = None
        number = tokens.integer("the number of chance's information set")
        if self._description_name() is not None:
            tokens.take("{", "{ and chance's actions")
            given = []
            while not given or tokens.next != "}":
                tokens.string("an action's name in quotes")
                given.append(self._number("the action's probability"))
            tokens.take("}", "}")
        probabilities = _described(self._chances, number, given, "chance's information set")
        total, rounding = sum(probabilities), _PROBABILITY_ROUNDING * len(probabilities)
        if min(probabilities) < 0 or not abs(total - 1) <= rounding:
            raise Unsolvable(
                f"probabilities must not be negative and must add up to 1, but the least is "
                f"{min(probabilities):.9g} and their sum is {total:.9g}. Fractions such as 1/3 work"
            )
        payoffs = self._outcome(path)
        return [_Path(path.sequences, path.chance * p / total, payoffs) for p in probabilities]

    def _decision(self, path: _Path) -> list[_Path]:
        tokens, given = self._tokens, None
        player = int(tokens.take("[12]", "the player's number, 1 or 2")) - 1
        number = tokens.integer("the information set's number")
        if (name := self._description_name()) is not None:
            given = name, _distinct(enumerate(tokens.names(), 1))
        what = f"player {player + 1}'s information set"
        _, actions = _described(self._sets[player], number, given, what)
        if not actions:
            raise Unsolvable(f"{what} {number} has no actions. An end of the game begins with t")
        first = self.tree.players[player].enter(number, path.sequences[player], actions)
        (row, column), payoffs = path.sequences, self._outcome(path)
        return [
            _Path((row, own) if player else (own, column), path.chance, payoffs)
            for own in range(first, first + len(actions))
        ]

    def _leaf(self, path: _Path) -> list[_Path]:
        first, second, size = self._outcome(path)
        self.tree.leaves.extend((*path.sequences, path.chance, first, second))
        # Each leaf has its own tolerance, so that a huge payoff excuses no other.
        total, error = first + second, _PAYOFF_ROUNDING * size
        if abs(total - self.total) > error + self._total_error:
            raise Unsolvable(
                f"the game is general-sum: the payoffs add up to {total:.15g} here, but to "
                f"{self.total:.15g} in line {self._tokens.line(self._total_start)}. Only games "
                "with a constant sum can be solved"
            )
        if error < self._total_error:
            self.total, self._total_error, self._total_start = total, error, self.start
        return []

    def _outcome(self, path: _Path) -> _Payoffs:
        """The payoffs so far. An outcome at an inner node counts for every leaf below it."""
        tokens, given = self._tokens, None
        number = tokens.integer("the outcome's number, or 0 for none")
        if self._description_name() is not None:
            tokens.take("{", "{ and the outcome's payoffs")
            given = self._number("the first payoff"), self._number("the second payoff")
            tokens.take("}", "} after the two payoffs")
        first, second = _described(self._outcomes, number, given, "outcome")
        before = path.payoffs
        if (size := before.size + max(abs(first), abs(second))) > LARGEST_PAYOFF:
            raise Unsolvable(f"the payoffs exceed {LARGEST_PAYOFF:g}. Give them in a larger unit")
        return _Payoffs(before.first + first, before.second + second, size)

    def _description_name(self) -> str | None:
        """None if no description follows. Some files begin one at its brace, without a name."""
        if self._tokens.is_at_string:
            return self._tokens.string("a name with its closing quote")
        return "" if self._tokens.next == "{" else None

    def _number(self, what: str) -> float:
        word, value = self._tokens.next, math.nan
        if _DECIMAL.fullmatch(word):
            value = float(word)
        elif (fraction := _FRACTION.fullmatch(word)) and int(fraction[2]):
            value = int(fraction[1]) / int(fraction[2])
        expected = f"{what}, a finite number such as -1.5 or 1/3"
        self._tokens.take(".+", expected, is_valid=math.isfinite(value))
        return value


def _described(
    known: dict[int, _Description], number: int, given: _Description | None, what: str
) -> _Description:
    if given is not None and known.setdefault(number, given) != given:
        raise Unsolvable(
            f"{what} {number} is {_brief(given)} here, but {number} already stands for "
            f"{_brief(known[number])}. Make them agree, or give this one a number of its own"
        )
    if number not in known:
        raise Unsolvable(f"{what} {number} is new, so its name and a list in braces must follow")
    return known[number]


def _brief(description: Any) -> str:
    text = repr(description)
    return text if len(text) <= 80 else f"{text[:77]}..."


def _distinct(numbered: Iterable[tuple[int, str]]) -> list[str]:
    """Names that can be a dict's keys: one that is empty or shared gets its number."""
    pairs = [*numbered]
    uses, names = Counter(name for _, name in pairs), []
    for number, name in pairs:
        if not name or uses[name] > 1:
            name = f"{name} #{number}".removeprefix(" ")
            while name in uses:  # the file has that name too
                name += "'"
        names.append(name)
    return names
