"""Signal estimation: SOE-1 to SOE-4 against plain stochastic approximation (SA).

Section 5.2 of Kotsalis, Lan and Li. Every method gets the same number of batches, so SOE-4 makes
few iterations. "SA, same steps" is SOE-1 without its extrapolation, which the paper does not run.
"""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from experiment import configure, print_table, save

import torch_vi as vi
from torch_vi import policies

config = configure(__doc__)
NAMES = ["SA", "SA, same steps", "SOE-1", "SOE-2", "SOE-3", "SOE-4"]


class SameSteps(policies.Decreasing):
    def steps(self, t: int, blocks: int) -> policies.Steps:
        return super().steps(t, blocks)._replace(optimism=0.0)


def optimizer(name: str, game: vi.games.SignalEstimation) -> vi.Method:
    L, mu, calls = config.lipschitz, game.monotonicity, config.calls
    at_solution = game.label_noise * math.sqrt(config.size / game.batch_size)
    known = {"noise": at_solution, "distance": game.error()}
    if name == "SA":
        return vi.GradientDescentAscent(game.param_groups(), policy=policies.Harmonic(mu))
    policy = {
        "SA, same steps": lambda: SameSteps(L, mu),
        "SOE-1": lambda: policies.Decreasing(L, mu),
        "SOE-2": lambda: policies.Constant(L, mu, horizon=calls, **known),
        "SOE-3": lambda: policies.IndexResetting(L, mu, **known),
        "SOE-4": lambda: policies.GrowingBatch(L, horizon=math.isqrt(calls)),
    }[name]()
    return vi.OE(game.param_groups(), policy=policy)


def curve(name: str, seed: int, least: float, radius: float, **options: Any) -> np.ndarray:
    """Rows of (batches, relative squared error)."""
    torch.manual_seed(seed)
    signal, A = torch.rand(config.size), torch.linspace(least, 1, config.size).diag()
    if options["link"] == "hinge":
        A += least / 100 * torch.rand_like(A)
    game = vi.games.SignalEstimation(A, radius * signal / signal.norm(), **options)
    opt, points = optimizer(name, game), []
    while opt.operator_calls < config.calls:
        opt.step(game.sampled)
        points.append((opt.operator_calls, (game.error() / radius) ** 2))
    return np.array(points)


def row(case: dict[str, Any], axes: plt.Axes) -> list[Any]:
    title = "{link}, d = {least}, R = {radius}, m = {batch_size}".format(**case)
    finals: list[Any] = []
    for index, name in enumerate(NAMES):
        try:
            mean = np.mean([curve(name, config.seed + s, **case) for s in range(config.runs)], 0)
        except ValueError:  # SOE-2's step would be negative
            finals.append("no step")
            continue
        axes.semilogy(*mean.T, f"C{index}", label=name, linewidth=1)
        finals.append(float(mean[-1, 1]))
    axes.set(title=title, xlabel="batches", ylabel="‖x − x*‖²/R²")
    return [title, *finals]


figure, panels = plt.subplots(
    math.ceil(len(config.cases) / 3), 3, figsize=(13, 7), layout="constrained", squeeze=False
)
print_table(["case", *NAMES], map(row, config.cases, panels.flat))
panels[0, 0].legend()
save(figure, config)
