"""Time `vi.solve` on matrix games against SciPy's HiGHS, on road networks, and from a start.

    python benchmarks/solve_time.py matrix SIZE [--seeds N] [--kernel C] [--no-highs]
    python benchmarks/solve_time.py batch COUNT [--no-highs]
    python benchmarks/solve_time.py traffic NET TRIPS [FLOW]
    python benchmarks/solve_time.py start NET TRIPS

A game's entries are uniform on [-1, 1], or exp(-C(s - t)^2) for s and t on a grid of [0, 1]. FLOW
is a TNTP file of the best known flows.
"""

import argparse
import resource
import statistics
import sys
import time
import timeit
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import linprog

import torch_vi as vi
from torch_vi.games.traffic import tntp


def highs(A: np.ndarray, method: str = "highs") -> tuple[float, float]:
    """The game's value, and the seconds that it took."""
    m, n = A.shape
    began = time.perf_counter()
    result = linprog(
        np.append(np.zeros(m), 1),
        A_ub=np.c_[A.T, -np.ones(n)],
        b_ub=np.zeros(n),
        A_eq=[np.append(np.ones(m), 0)],
        b_eq=[1],
        bounds=[(0, None)] * m + [(None, None)],
        method=method,
    )
    return result.fun, time.perf_counter() - began


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def matrix(size: int, seeds: int, kernel: float | None, no_highs: bool) -> None:
    vi.solve(vi.games.MatrixGame(np.random.default_rng(0).random((50, 50))))  # loads the kernels
    before = peak_bytes()
    for seed in range(seeds):
        A = np.random.default_rng(seed).uniform(-1, 1, (size, size))
        if kernel is not None:
            A = np.exp(-kernel * np.subtract.outer(*[np.linspace(0, 1, size)] * 2) ** 2)
        game = vi.games.MatrixGame(A)
        result = vi.solve(game, tol=1e-6)
        line = f"seed {seed}: gap {result.gap:.1e}, {result.operator_calls:,} calls"
        line += f", {result.seconds:.3g} s"
        if seed == 0:
            line += f", peak memory {(peak_bytes() - before) / A.nbytes:.1f} matrices"
        if not no_highs:
            # Its simplex method is the faster one on small games and on kernels.
            methods = ["highs-ipm", "highs"][: 2 if kernel or size <= 300 else 1]
            value, seconds = min((highs(A, method) for method in methods), key=lambda r: r[1])
            line += f". HiGHS {seconds:.3g} s, ratio {result.seconds / seconds:.2f}"
            line += f", values differ by {abs(value - game.value()):.0e}"
        print(line, flush=True)


def median_seconds(job: Callable[[], object]) -> float:
    return statistics.median(timeit.repeat(job, number=1, repeat=5))


def batch(count: int, no_highs: bool) -> None:
    """Games of 10 × 12. A quarter have entries of -1, 0 and 1 only, and a quarter have rank 2."""
    vi.solve(vi.games.MatrixGame(np.random.default_rng(0).random((2, 5, 5))))  # loads the kernels
    before, rng = peak_bytes(), np.random.default_rng(0)
    A = rng.uniform(-1, 1, (count, 10, 12))
    A[::4], A[1::4] = A[::4].round(), A[1::4, :, :2] @ A[1::4, :2]
    gap = vi.solve(game := vi.games.MatrixGame(A)).gap
    ours = median_seconds(lambda: vi.solve(vi.games.MatrixGame(A)))
    print(f"gap {gap:.1e}, {ours:.3g} s, peak memory {(peak_bytes() - before) / 2**20:.0f} MiB")
    payoffs = torch.tensor(A, requires_grad=True)
    x, y = vi.solve(vi.games.MatrixGame(payoffs), differentiable=True).solution
    forward = median_seconds(lambda: vi.solve(vi.games.MatrixGame(payoffs), differentiable=True))
    backward = median_seconds(lambda: (x[:, 0] + y[:, 0]).sum().backward(retain_graph=True))
    print(f"differentiable: {forward:.3g} s, and {backward:.3g} s for the backward pass")
    if not no_highs:
        values, seconds = np.array([*map(highs, A)]).T
        print(
            f"a loop over HiGHS: {seconds.sum():.3g} s, {seconds.sum() / ours:.0f} times as long. "
            f"The values differ by {abs(values - game.value().numpy()).max():.0e}"
        )


def smooth_game(change: float) -> vi.games.Saddle:
    """Of 100 variables, half of them in a box. Each datum changes by up to `change`."""
    torch.manual_seed(0)
    data = torch.randn(51, 50).double() * (1 + change * (2 * torch.rand(51, 50) - 1))
    x, y = (torch.zeros(50, dtype=torch.float64, requires_grad=True) for _ in range(2))
    return vi.games.Saddle(
        lambda: x @ (data[1:] @ y + data[0]) + x.cosh().sum() - y @ y,
        [x], [y], max_constraint=vi.Box(-0.2, 0.2),
    )  # fmt: skip


def start(net: str, trips: str) -> None:
    """From the answer before each demand, or each datum, changed by up to 1%."""

    def roads(change: float) -> vi.games.Traffic:
        links, first_thru_node = tntp.read_network(net, 0.0, 0.0)
        rng, rows = np.random.default_rng(0), tntp.read_trips(trips)
        return vi.games.Traffic(
            [(k.tail, k.head, k.capacity, k.free_flow_time, k.b, k.power) for k in links],
            [(t.origin, t.destination, t.demand * (1 + change * rng.uniform(-1, 1))) for t in rows],
            first_thru_node=first_thru_node,
        )

    for make in (roads, smooth_game):
        earlier = vi.solve(make(0.0))
        cold, warm = (
            statistics.median(vi.solve(make(0.01), start=given).seconds for _ in range(5))
            for given in (None, earlier)
        )
        print(f"{make.__name__}: {cold:.3g} s, and {warm:.3g} s with start=, or {warm / cold:.2f}")


def traffic(net: str, trips: str, flow: str | None) -> None:
    began = time.perf_counter()
    roads = vi.games.Traffic.from_tntp(net, trips)
    result = vi.solve(roads, tol=1e-6)
    seconds = time.perf_counter() - began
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
    parsers = {run: commands.add_parser(run.__name__) for run in (matrix, batch, traffic, start)}
    for run, command in parsers.items():
        command.set_defaults(run=run)
    parsers[matrix].add_argument("size", type=int)
    parsers[matrix].add_argument("--seeds", type=int, default=3)
    parsers[matrix].add_argument("--kernel", type=float)
    parsers[batch].add_argument("count", type=int)
    for run in (matrix, batch):
        parsers[run].add_argument("--no-highs", action="store_true")
    for run in (traffic, start):
        parsers[run].add_argument("net")
        parsers[run].add_argument("trips")
    parsers[traffic].add_argument("flow", nargs="?")
    arguments = vars(parser.parse_args())
    arguments.pop("run")(**arguments)


if __name__ == "__main__":
    main()
