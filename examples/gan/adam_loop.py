"""A Wasserstein GAN in a loop that was written for Adam. Only the optimizers have changed.

    python examples/gan/adam_loop.py [--batches N]

`OptimisticAdam` takes one gradient for each step, as Adam does. The critic's weights are clipped by
a constraint.
"""

import argparse

import torch
from torch import nn

import torch_vi as vi


def main(batches: int) -> None:
    torch.manual_seed(0)
    G, D = nn.Linear(1, 1), nn.Sequential(nn.Linear(1, 32), nn.ReLU(), nn.Linear(32, 1))
    options = {"lr": 5e-3, "betas": (0.5, 0.9), "output": vi.outputs.EMA(0.99)}
    g_opt = vi.OptimisticAdam(G.parameters(), **options)
    d_opt = vi.OptimisticAdam(
        D.parameters(), maximize=True, constraint=vi.Box(-0.5, 0.5), **options
    )

    for _ in range(batches):
        real = 1 + 0.5 * torch.randn(256, 1)
        g_opt.zero_grad()
        d_opt.zero_grad()
        distance = D(real).mean() - D(G(torch.randn(256, 1))).mean()
        distance.backward()
        g_opt.step()
        d_opt.step()

    with g_opt.output():
        mean, deviation = G.bias.item(), G.weight.abs().item()
    print(f"generated: mean {mean:.2f}, deviation {deviation:.2f}. The data has 1.00 and 0.50")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--batches", type=int, default=3000)
    main(**vars(parser.parse_args()))
