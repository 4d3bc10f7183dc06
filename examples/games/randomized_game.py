"""A quadratic saddle problem through a sampled oracle: Table 3 of Chen, Lan and Ouyang.

Each call reads one column of each matrix. Stochastic AMP has the steps of Corollary 3, and
stochastic mirror-prox the constant step min{1/(√3·L), Ω/σ·√(2/(21N))}. Neither is tuned.
"""

import math
import statistics

import torch
from experiment import configure, print_table

import torch_vi as vi

config = configure(__doc__)
n = config.size
B, C = torch.rand(2, config.rank, n)
P, Q = B.T @ B, C.T @ C
game = vi.games.QuadraticSaddle(P, torch.rand(n, n), Q * P.max() / Q.max(), geometry="entropy")
split = game.split(sampled=True)
diameter = math.sqrt(2 * math.log(n / 1e-16))  # the paper's Ω


def final_gap(is_accelerated: bool, iterations: int) -> float:
    for strategy in game.blocks:
        strategy.data.fill_(1 / n)
    if is_accelerated:
        opt = vi.AMP(
            game.param_groups(),
            smoothness=split.smoothness,
            lipschitz=split.lipschitz,
            noise=split.noise,
            diameter=diameter,
        )
    else:
        by_noise = diameter / split.noise * math.sqrt(2 / (21 * iterations))
        step = min(1 / (3**0.5 * game.lipschitz), by_noise)
        opt = vi.ExtraGradient(game.param_groups(), lr=step, output="average")
    for _ in range(iterations):
        opt.step(split.monotone, smooth=split.smooth)
    with opt.output():
        return game.gap()


def row(iterations: int) -> list[object]:
    cells: list[object] = [iterations]
    for is_accelerated in (True, False):
        gaps = [final_gap(is_accelerated, iterations) for _ in range(config.runs)]
        cells += [statistics.mean(gaps), statistics.stdev(gaps)]
    return cells


print(f"L = {split.smoothness:.1f}, σ = {split.noise:.1f}, first gap {game.gap():.2f}\n")
headings = ["iterations", "mean gap of AMP", "deviation", "mean gap of mirror-prox", "deviation"]
print_table(headings, map(row, config.iterations))
