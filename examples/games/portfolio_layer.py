"""A network whose last layer is a batch of constrained problems.

The network forecasts the returns of some assets from each day's news. The layer turns a forecast
into the best portfolio within a limit on risk. The loss is what that portfolio really earns, so the
network learns through the solver.

    python examples/games/portfolio_layer.py [--steps N]
"""

import argparse

import torch
from torch import Tensor, nn

import torch_vi as vi

NEWS, ASSETS, MOST_RISK = 4, 6, 0.25


def portfolios(forecasts: Tensor, risks: Tensor) -> Tensor:
    """For each row of forecasts, the shares of the assets. They are at least 0, and add up to 1."""
    shares = torch.full_like(forecasts, 1 / ASSETS, requires_grad=True)
    game = vi.games.Lagrangian(
        lambda: (shares.square() - forecasts * shares).sum(1),  # the squares favour a mixture
        [shares],
        inequalities=lambda: (risks * shares.square()).sum(1) - MOST_RISK,
        constraint=vi.Simplex(),
        batched=True,
    )
    return vi.solve(game, differentiable=True).solution[0]


def main(steps: int) -> None:
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    market, risks = torch.randn(NEWS, ASSETS), torch.linspace(0.2, 1.5, ASSETS)
    network = nn.Sequential(nn.Linear(NEWS, 32), nn.Tanh(), nn.Linear(32, ASSETS))
    opt = torch.optim.Adam(network.parameters(), lr=0.03)
    for step in range(1, steps + 1):
        news = torch.randn(128, NEWS)
        returns = (news @ market).tanh()
        earned = (portfolios(network(news), risks) * returns).sum(1).mean()
        opt.zero_grad()
        (-earned).backward()
        opt.step()
        if step == 1 or step % 10 == 0:
            print(f"step {step}: earned {earned:.2f}, and equal shares {returns.mean():.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=40)
    main(parser.parse_args().steps)
