"""Affine traffic: operator extrapolation, its block form, and dual extrapolation.

Section 5.1 of Kotsalis, Lan and Li. The paper gives G's constants but not its recipe, so G here is
a uniform matrix plus a multiple of the identity, scaled to about the same L and exactly the same μ.
"""

import time

import matplotlib.pyplot as plt
import torch
from experiment import configure, print_table, save

import torch_vi as vi

config = configure(__doc__)
G = torch.rand(config.arcs, config.arcs) * (2 * config.lipschitz / config.arcs)
G.diagonal().add_(config.monotonicity - torch.linalg.eigvalsh((G + G.T) / 2)[0])
game = vi.games.AffineTraffic(G, torch.full((config.arcs,), 5.0), config.demands)
L, mu, start = game.lipschitz, config.monotonicity, [b.detach().clone() for b in game.blocks]
solution = torch.cat(vi.solve(game, tol=1e-11).solution)

METHODS = {
    "operator extrapolation": lambda groups: vi.OE(
        groups, policy=vi.policies.StronglyMonotone(L, mu)
    ),
    "dual extrapolation": lambda groups: vi.DualExtrapolation(
        groups, lr=1 / L, monotonicity=mu, output="average"
    ),
    "block operator extrapolation": lambda groups: vi.BlockOperatorExtrapolation(
        groups, policy=vi.policies.BlockStronglyMonotone(game.block_lipschitz, mu)
    ),
}
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")


def run(name: str) -> tuple[str, float, float]:
    for block, first in zip(game.blocks, start, strict=True):
        block.data.copy_(first)
    opt = METHODS[name](game.param_groups())
    closure = game.incremental() if name.startswith("block") else game
    errors, seconds = [], 0.0
    for _ in range(config.iterations):
        began = time.perf_counter()
        opt.step(closure)
        seconds += time.perf_counter() - began
        with opt.output():
            errors.append((torch.cat(game.blocks) - solution).square().sum().item())
    axes.semilogy(errors, label=name)
    return name, errors[-1], 1000 * seconds / config.iterations


print(f"{config.arcs} arcs, L = {L:.1f}, μ = {mu}\n")
print_table(["method", "final ‖x − x*‖²", "ms per iteration"], map(run, METHODS))
axes.set(xlabel="iteration", ylabel="‖x − x*‖²")
axes.legend()
save(figure, config)
