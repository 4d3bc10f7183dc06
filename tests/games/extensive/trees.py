"""Random game trees, their .efg files, and a naive evaluation that knows no sequence form."""

import itertools
import random
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import torch_vi as vi

HEADER = 'EFG 2 R "" { "Ann" "Bob" }\n'
CHANCE = 2


class Node(NamedTuple):
    gain: Fraction = Fraction(0)
    """The first player's, on top of those along the way."""
    children: tuple = ()
    player: int = CHANCE
    number: int = 0
    """Of the player's information set."""
    chances: tuple = ()


def random_tree(seed, depth=4):
    """A player remembers all of its own past, and sees about half of the other moves."""
    rng, sets = random.Random(seed), ({}, {})

    def grow(depth, memories):
        gain = Fraction(rng.randint(-9, 9), rng.choice([1, 2, 3]))
        if depth == 0 or (rng.random() < 0.1 and any(memories)):
            return Node(gain)
        player, number, size = rng.randrange(3), 0, rng.randint(1, 3)
        if player != CHANCE:
            number, size = sets[player].setdefault(memories[player], (len(sets[player]) + 1, size))
        sees = [own == player or rng.random() < 0.4 for own in (0, 1)]
        children = tuple(
            grow(depth - 1, [m + ((player, a),) * s for m, s in zip(memories, sees, strict=True)])
            for a in range(size)
        )
        weights = [rng.randint(action == 0, 3) for action in range(size)]
        chances = tuple(Fraction(weight, sum(weights)) for weight in weights)
        return Node(gain * (rng.random() < 0.3), children, player, number, chances)

    return grow(depth, [(), ()])


def kuhn(scale=1, offset=0):
    """Sets 1 to 3 are a player's first with each card. Actions are to pass, and to bet."""

    def deal(first, second):
        won = 1 if first > second else -1
        ends = [Node(Fraction(gain) * scale + offset) for gain in (won, -1, 2 * won, 1)]
        again = Node(children=(ends[1], ends[2]), player=0, number=3 + first)
        passed = Node(children=(ends[0], again), player=1, number=second)
        bet = Node(children=(ends[3], ends[2]), player=1, number=3 + second)
        return Node(children=(passed, bet), player=0, number=first)

    deals = tuple(itertools.starmap(deal, itertools.permutations((1, 2, 3), 2)))
    return Node(children=deals, chances=(Fraction(1, 6),) * 6)


def as_efg(root, seed=0):
    """A set or an outcome that is met again is described again only now and then."""
    rng, lines, seen, outcomes = random.Random(seed), [HEADER], set(), {}

    def described(key, description):
        is_needed = key not in seen or rng.random() < 0.5
        seen.add(key)
        return f" {description}" * is_needed

    def write(node):
        outcome = "0"
        if node.gain:
            number = outcomes.setdefault(node.gain, len(outcomes) + 1)
            payoffs = f"{node.gain}{rng.choice([' ', ', ', ','])}{-node.gain}"
            outcome = f"{number}" + described(number, f'"" {{ {payoffs} }}')
        if not node.children:
            lines.append(f't "" {outcome}\n')
        elif node.player == CHANCE:
            actions = " ".join(f'"" {chance}' for chance in node.chances)
            lines.append(f'c "" {len(lines)} "" {{ {actions} }} {outcome}\n')
        else:
            actions = " ".join(f'"a{action}"' for action in range(len(node.children)))
            rest = described((node.player, node.number), f'"s{node.number}" {{ {actions} }}')
            lines.append(f'p "" {node.player + 1} {node.number}{rest} {outcome}\n')
        for child in node.children:
            write(child)

    write(root)
    return "".join(lines)


def load(folder, source, **options):
    """The game of a tree, or of a file's text or bytes."""
    source = as_efg(source) if isinstance(source, Node) else source
    (folder / "game.efg").write_bytes(source.encode() if isinstance(source, str) else source)
    return vi.games.ExtensiveGame.from_efg(folder / "game.efg", **options)


def expected_gain(node, strategies):
    if not node.children:
        return float(node.gain)
    if node.player == CHANCE:
        chances = node.chances
    else:
        chances = strategies[node.player][f"s{node.number}"].values()
    pairs = zip(chances, node.children, strict=True)
    return float(node.gain) + sum(p * expected_gain(child, strategies) for p, child in pairs if p)


def pure_strategies(strategy):
    return [
        {name: {a: float(a == pick) for a in strategy[name]} for name, pick in picks}
        for picks in itertools.product(*([(s, a) for a in own] for s, own in strategy.items()))
    ]


def naive_gap(root, game):
    first, second = game.strategy(0), game.strategy(1)
    best = max(expected_gain(root, (pure, second)) for pure in pure_strategies(first))
    return best - min(expected_gain(root, (first, pure)) for pure in pure_strategies(second))


def table_of_gains(root, game):
    rows, columns = (pure_strategies(game.strategy(player)) for player in (0, 1))
    return np.array([[expected_gain(root, (row, column)) for column in columns] for row in rows])


def scatter(game, seed=0):
    """Move the game to random plans, in which some moves are never made."""
    rng = np.random.default_rng(seed)
    for plan, treeplex in zip((game.x, game.y), game.form.treeplexes, strict=True):
        weights = plan.new_tensor(rng.uniform(-0.3, 1, len(plan)))
        plan.data = treeplex.plan(treeplex.behaviour(weights))
