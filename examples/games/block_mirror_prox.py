"""The rates of Yousefian, Nedić and Shanbhag, whose paper runs no experiment.

Left: block mirror-prox on a strongly monotone game with noise, whose error should fall like d/k for
d blocks. Right: mirror-prox on a noisy matrix game, averaged with the weights γ^r.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from experiment import configure, print_table, save

import torch_vi as vi

config = configure(__doc__)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
n, steps = config.size, np.arange(1, config.iterations + 1)
skew, solution = torch.randn(n, n) / n**0.5, torch.rand(n) - 0.5
A, payoffs = torch.eye(n) + (skew - skew.T) / 2, 2 * torch.rand(n, n) - 1


def squared_errors(count: int, run: int) -> list[float]:
    blocks = [part.clone() for part in torch.ones(n).chunk(count)]
    opt = vi.BlockMirrorProx(
        [{"params": [block]} for block in blocks],
        policy=vi.policies.Harmonic(monotonicity=1.0),
        constraint=vi.Box(-1, 1),
        generator=torch.Generator().manual_seed(config.seed + run),
    )

    def closure() -> None:
        (i,) = opt.active_blocks  # only this block's rows are needed
        exact = A.chunk(count)[i] @ (torch.cat(blocks) - solution)
        blocks[i].grad = exact + config.noise * torch.randn_like(exact)

    errors = []
    for _ in steps:
        opt.step(closure)
        errors.append((torch.cat(blocks) - solution).square().sum().item())
    return errors


def by_blocks(count: int) -> list[object]:
    mean = np.mean([squared_errors(count, run) for run in range(config.runs)], axis=0)
    left.loglog(steps, mean, label=f"d = {count}")
    return [count, float(mean[-1]), float(mean[-1] * steps[-1] / count)]


def final_gap(power: float, first_step: float) -> float:
    game = vi.games.MatrixGame(payoffs)
    policy, output = vi.policies.InverseSqrt(first_step), vi.outputs.Average(power=power)
    opt = vi.ExtraGradient(game.param_groups(), policy=policy, output=output)

    def closure() -> None:
        game()
        for strategy in (game.x, game.y):
            strategy.grad += config.noise * torch.randn(n)

    for _ in steps:
        opt.step(closure)
    with opt.output():
        return game.gap()


def by_power(power: float) -> list[object]:
    runs = range(config.runs)
    gaps = [float(np.mean([final_gap(power, step) for _ in runs])) for step in config.first_steps]
    right.loglog(config.first_steps, gaps, "o-", label=f"r = {power}")
    return [power, *gaps]


print_table(["blocks d", "mean ‖z − z*‖²", "times k/d"], map(by_blocks, config.blocks))
print()
print_table(["r", *(f"gap, γ₀ = {s}" for s in config.first_steps)], map(by_power, config.powers))
left.set(xlabel="iteration k", ylabel="mean ‖z − z*‖²")
right.set(xlabel="first step γ₀", ylabel="mean gap of the average")
left.legend()
right.legend()
save(figure, config)
