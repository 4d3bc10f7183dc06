"""What acceleration and sliding save when L/M = 100: evaluations of ∇G and H to reach a gap.

Lan and Ouyang run no experiment. Here G is stiff in a few strategies of a matrix game. Every
method has its theorem's step size, and the gap is checked after each 3% more iterations.
"""

from collections.abc import Iterator

import torch
from experiment import configure, print_table

import torch_vi as vi

config = configure(__doc__)
K = 2 * torch.rand(config.size, config.size) - 1
K /= torch.linalg.matrix_norm(K, 2)
L = config.smoothness
P = (L * (torch.arange(config.size) < config.stiff)).diag()

METHODS = {
    "extragradient": lambda groups: vi.ExtraGradient(groups, lr=1 / (L + 1), output="average"),
    "AMP": lambda groups: vi.AMP(groups, smoothness=L, lipschitz=1.0),
    "sliding": lambda groups: vi.MirrorProxSliding(groups, smoothness=L, lipschitz=1.0),
}


def rows(name: str) -> Iterator[list[object]]:
    game = vi.games.QuadraticSaddle(P, K, P)
    opt, split = METHODS[name](game.param_groups()), game.split()
    for target in config.gaps:
        gap = torch.inf
        while gap > target and opt.operator_calls < config.most_calls:
            for _ in range(1 + opt.iteration * 3 // 100):
                opt.step(split.monotone, smooth=split.smooth)
            with opt.output():
                gap = game.gap()
        gradients = opt.operator_calls if name == "extragradient" else opt.iteration
        counts = (opt.iteration, gradients, opt.operator_calls)
        yield [target, name, *(f"{'> ' * (gap > target)}{count:,}" for count in counts)]


table = sorted((row for name in METHODS for row in rows(name)), key=lambda row: -row[0])
print_table(["gap", "method", "iterations", "evaluations of ∇G", "evaluations of H"], table)
