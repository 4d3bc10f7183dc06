"""Time `vi.solve` on dense matrix games against SciPy's HiGHS, and on road networks.

    python benchmarks/solve_time.py matrix SIZE [--seeds N] [--no-highs]
    python benchmarks/solve_time.py traffic NET TRIPS [FLOW]

A game's entries are uniform on [-1, 1]. FLOW is a TNTP file of the best known flows.
"""

import argparse
import resource
import sys
import time

import numpy as np
from scipy.optimize import linprog

import torch_vi as vi


def highs(A: np.ndarray) -> tuple[float, float]:
    """The value by the interior-point method, and the seconds that it took."""
    m, n = A.shape
    start = time.perf_counter()
    result = linprog(
        np.append(np.zeros(m), 1),
        A_ub=np.c_[A.T, -np.ones(n)],
        b_ub=np.zeros(n),
        A_eq=[np.append(np.ones(m), 0)],
        b_eq=[1],
        bounds=[(0, None)] * m + [(None, None)],
        method="highs-ipm",
    )
    return result.fun, time.perf_counter() - start


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def matrix(size: int, seeds: int, no_highs: bool) -> None:
    vi.solve(vi.games.MatrixGame(np.random.default_rng(0).random((50, 50))))  # loads the kernels
    before = peak_bytes()
    for seed in range(seeds):
        A = np.random.default_rng(seed).uniform(-1, 1, (size, size))
        game = vi.games.MatrixGame(A)
        result = vi.solve(game, tol=1e-6)
        line = f"seed {seed}: gap {result.gap:.1e}, {result.operator_calls:,} calls"
        line += f", {result.seconds:.2f} s"
        if seed == 0:
            line += f", peak memory {(peak_bytes() - before) / A.nbytes:.1f} matrices"
        if not no_highs:
            value, seconds = highs(A)
            line += f". HiGHS {seconds:.2f} s, ratio {result.seconds / seconds:.2f}"
            line += f", values differ by {abs(value - game.value()):.0e}"
        print(line, flush=True)


def traffic(net: str, trips: str, flow: str | None) -> None:
    start = time.perf_counter()
    roads = vi.games.Traffic.from_tntp(net, trips)
    result = vi.solve(roads, tol=1e-6)
    seconds = time.perf_counter() - start
    print(f"gap {result.gap:.1e}, {result.operator_calls} calls, {seconds:.2f} s with reading")
    if flow is not None:
        best, ours = np.loadtxt(flow, skiprows=1, usecols=2), roads.link_flows().numpy()
        capacity, _, free, b, power = np.loadtxt(net, comments=["~", "<"], usecols=range(2, 7)).T
        objective = free @ (best * (1 + b / (power + 1) * (best / capacity) ** power))
        print(
            f"Beckmann objective {roads.beckmann() / objective - 1:+.1e} relative to the best "
            f"known. The flows are {np.linalg.norm(ours - best) / np.linalg.norm(best):.1e} apart, "
            f"and at most {abs(ours - best).max():.1f} vehicles on a link"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    games, roads = commands.add_parser("matrix"), commands.add_parser("traffic")
    games.add_argument("size", type=int)
    games.add_argument("--seeds", type=int, default=3)
    games.add_argument("--no-highs", action="store_true")
    games.set_defaults(run=matrix)
    roads.add_argument("net")
    roads.add_argument("trips")
    roads.add_argument("flow", nargs="?")
    roads.set_defaults(run=traffic)
    arguments = vars(parser.parse_args())
    arguments.pop("run")(**arguments)


if __name__ == "__main__":
    main()
