"""Time `vi.solve` on batches of small problems, forward and backward, against its peers.

    python benchmarks/batch_time.py quadratic COUNT     # needs qpth and cvxpylayers
    python benchmarks/batch_time.py curved COUNT
    python benchmarks/batch_time.py memory COUNT

Each problem has 10 variables and 10 linear inequalities, in float64. A curved one adds Σ exp(xᵢ)
to the quadratic objective. All data get gradients.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from typing import TypeAlias

import torch
from solve_time import peak_bytes
from torch import Tensor

import torch_vi as vi

SIZE = 10
Layer: TypeAlias = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""From (R, p, G, h) to the x that minimizes ½‖Rx‖² + pᵀx subject to Gx ≤ h."""


def problems(count: int) -> list[Tensor]:
    torch.manual_seed(0)
    root, G = torch.randn(2, count, SIZE, SIZE, dtype=torch.float64)
    p, inside, room = torch.randn(3, count, SIZE, dtype=torch.float64)
    R = torch.linalg.cholesky(root @ root.mT + 0.1 * torch.eye(SIZE)).mT
    return [t.clone().requires_grad_() for t in (R, p, G, times(G, inside) + room.abs())]


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def ours(R: Tensor, p: Tensor, G: Tensor, h: Tensor, *, is_curved: bool = False) -> Tensor:
    x, Q = torch.zeros_like(p, requires_grad=True), R.mT @ R

    def objective() -> Tensor:
        value = (x * (times(Q, x) / 2 + p)).sum(-1)
        return value + x.exp().sum(-1) if is_curved else value

    game = vi.games.Lagrangian(objective, [x], lambda: times(G, x) - h, batched=p.ndim == 2)
    result = vi.solve(game, differentiable=True)
    assert result.status == "converged", result.message
    return result.solution[0]


def by_qpth() -> Layer:
    from qpth.qp import QPFunction

    none = torch.empty(0, dtype=torch.float64)
    return lambda R, p, G, h: QPFunction(verbose=-1)(R.mT @ R, p, G, h, none, none)


def by_cvxpylayers() -> Layer:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, (R, p, G, h) = cp.Variable(SIZE), (cp.Parameter((SIZE,) * rank) for rank in (2, 1, 2, 1))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(R @ x) / 2 + p @ x), [G @ x <= h])
    layer = CvxpyLayer(problem, [R, p, G, h], [x], solver=cp.DIFFCP)
    return lambda *data: layer(*data)[0]


def run(layer: Layer, data: list[Tensor]) -> tuple[float, Tensor, Tensor]:
    """The seconds of both passes, the solutions, and the gradient by p."""
    began = time.perf_counter()
    x = layer(*data)
    gradients = torch.autograd.grad(x.sum(), data)
    return time.perf_counter() - began, x.detach(), gradients[1]


def median_run(layer: Layer, data: list[Tensor], repeats: int) -> tuple[float, Tensor, Tensor]:
    run(layer, [t[:2] for t in data])  # loads the kernels
    runs = [run(layer, data) for _ in range(repeats)]
    return statistics.median(seconds for seconds, _, _ in runs), *runs[0][1:]


def quadratic(count: int) -> None:
    """We and the peer take turns, so that a change in the machine's speed falls on both."""
    data = problems(count)
    for name, make, rounds in ("qpth", by_qpth, 15), ("cvxpylayers", by_cvxpylayers, 3):
        with warnings.catch_warnings(action="ignore"):
            layers = ours, make()
            (_, x, gradient), (_, their_x, their_gradient) = (run(each, data) for each in layers)
            pairs = [[run(each, data)[0] for each in layers] for _ in range(rounds)]
        seconds, theirs = map(statistics.median, zip(*pairs, strict=True))
        print(
            f"torch_vi: {seconds:.3g} s, {name}: {theirs:.3g} s, a ratio of {seconds / theirs:.2f}."
            f" The solutions differ by {(x - their_x).abs().max():.0e}, and the gradients by a "
            f"median of {(gradient - their_gradient).abs().amax(1).median():.0e}"
        )


def curved(count: int) -> None:
    def layer(*data: Tensor) -> Tensor:
        return ours(*data, is_curved=True)

    data = problems(count)
    seconds, x, _ = median_run(layer, data, 5)
    alone = [run(layer, [t[i] for t in data]) for i in range(min(count, 128))]
    loop = count * statistics.mean(seconds for seconds, _, _ in alone)
    difference = (torch.stack([x for _, x, _ in alone]) - x[: len(alone)]).abs().max()
    print(
        f"the batch: {seconds:.3g} s. A loop, from {len(alone)} of the problems: {loop:.3g} s, or "
        f"{loop / seconds:.0f} times as long. The solutions differ by {difference:.0e}"
    )


def memory(count: int) -> None:
    data = problems(count)
    run(ours, [t[:2] for t in data])
    before, (seconds, _, _) = peak_bytes(), median_run(ours, data, 3)
    print(f"{seconds:.3g} s, peak memory {(peak_bytes() - before) / 2**20:.0f} MiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    jobs = {job.__name__: job for job in (quadratic, curved, memory)}
    parser.add_argument("job", choices=jobs)
    parser.add_argument("count", type=int)
    arguments = parser.parse_args()
    jobs[arguments.job](arguments.count)
