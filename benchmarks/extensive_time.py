"""Time `vi.solve` on OpenSpiel's games against OpenSpiel's C++ CFR+, LiteEFG and HiGHS.

    python benchmarks/extensive_time.py [GAME ...] [--tol T] [--peers NAME ...]

Times are those of one thread, by `time.process_time`. Ours is a whole `vi.solve`. The peers' leave
out the measuring of their gaps, and each of their methods is stopped after 30 s. LiteEFG is
installed by hand, with `pip install liteefg`.
"""

import argparse
import contextlib
import io
import math
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import pyspiel
import torch

import torch_vi as vi
from torch_vi.solver.extensive import linear_program

GAMES = {
    "leduc": "leduc_poker",
    "goofspiel": "goofspiel(num_cards=5,imp_info=True,points_order=descending)",
    "dice": "liars_dice",
    "oshi-zumo": "oshi_zumo(coins=6,size=2,horizon=5)",
}
PATIENCE = 30


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return job(), time.process_time() - began


def iterate(
    step: Callable[[], Any], gap: Callable[[], float], tol: float, most_seconds: float = PATIENCE
) -> tuple[float, str]:
    """The seconds until the gap is within tol. It is measured whenever the run has grown by 5%."""
    seconds, iterations = 0.0, 0
    while seconds < most_seconds:
        for _ in range(count := max(10, iterations // 20)):
            seconds += timed(step)[1]
        iterations += count
        if (left := gap()) <= tol:
            return seconds, f"{iterations:,} iterations"
    return math.inf, f"stopped at a gap of {left:.1e}"


def cfr_plus(spiel: Any, _: vi.games.ExtensiveGame, tol: float) -> tuple[float, str]:
    solver = pyspiel.CFRPlusSolver(spiel)
    return iterate(
        solver.evaluate_and_update_policy,
        lambda: pyspiel.nash_conv(spiel, solver.average_policy()),
        tol,
    )


def liteefg(spiel: Any, _: vi.games.ExtensiveGame, tol: float) -> tuple[float, str]:
    """The fastest of its three variants of CFR, each averaged as its own script does."""
    import LiteEFG
    from LiteEFG.baselines import DCFR, PCFR, CFRplus

    def run(variant: Any, most_seconds: float) -> tuple[float, str]:
        (env, reading), graph = timed(lambda: LiteEFG.OpenSpielEnv(spiel)), variant.graph()
        readings.append(reading)
        env.set_graph(graph)
        if variant is DCFR:  # which keeps its own average
            strategy, kind = graph.avg_strategy, "default"
        else:
            strategy, kind = graph.current_strategy(), "linear-avg-iterate"

        def step() -> None:
            graph.update_graph(env)
            if variant is not DCFR:
                env.update_strategy(strategy)

        seconds, note = iterate(
            step, lambda: sum(env.exploitability(strategy, kind)), tol, most_seconds
        )
        name = variant.__name__.rpartition(".")[2]
        return seconds, f"{name}, {note}, after an import of {readings[0]:.3g} s"

    best, readings = (math.inf, "stopped"), []
    with (
        tempfile.TemporaryDirectory() as home,  # where it stores each game as a file
        mock.patch.dict(os.environ, HOME=home),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        for variant in (DCFR, PCFR, CFRplus):
            best = min(best, run(variant, min(best[0], PATIENCE)))
    return best


def highs(_: Any, game: vi.games.ExtensiveGame, tol: float) -> tuple[float, str]:
    """The dual simplex method, which on these games is faster than its interior-point method."""
    (plans, pivots), seconds = timed(lambda: linear_program.equilibrium(game.form, 10**9, PATIENCE))
    if plans is None or game.form.gap(*plans) > tol:
        return math.inf, "stopped"
    return seconds, f"{pivots:,} pivots"


def compare(name: str, tol: float, peers: list[Callable[..., tuple[float, str]]]) -> None:
    spiel = pyspiel.load_game_as_turn_based(GAMES.get(name, name))
    game, reading = timed(lambda: vi.games.ExtensiveGame.from_openspiel(spiel))
    print(f"{name}: {len(game.x):,} and {len(game.y):,} sequences, imported in {reading:.3g} s")
    times = []
    for _ in range(3):
        game = vi.games.ExtensiveGame(game.form)
        result, seconds = timed(partial(vi.solve, game, tol))
        times.append(seconds)
    ours, strategies = statistics.median(times), game.strategy(0) | game.strategy(1)
    policy = pyspiel.TabularPolicy({key: [*moves.items()] for key, moves in strategies.items()})
    error = abs(result.gap - pyspiel.nash_conv(spiel, policy))
    print(
        f"  vi.solve: {ours:.3g} s ({result.method}, {result.operator_calls:,} calls). Its gap of "
        f"{result.gap:.1e} is {error:.0e} off nash_conv"
    )
    for peer in peers:
        seconds, note = peer(spiel, game, tol)
        least, over = min(seconds, PATIENCE), "over " * (seconds > PATIENCE)
        print(f"  {peer.__name__}: {over}{least:.3g} s, {least / ours:.3g} times ours ({note})")


def main() -> None:
    peers = {peer.__name__: peer for peer in (highs, liteefg, cfr_plus)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("games", nargs="*", default=[*GAMES], help=f"{[*GAMES]}, or OpenSpiel's")
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--peers", nargs="*", choices=peers, default=[*peers])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.games:
        compare(name, arguments.tol, [peers[peer] for peer in arguments.peers])


if __name__ == "__main__":
    main()
