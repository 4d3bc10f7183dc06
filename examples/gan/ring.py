"""A GAN on a ring of eight Gaussians, in a loop of your own with an oracle.

python examples/gan/ring.py [--iterations N] [--out DIR]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.data import DataLoader

import torch_vi as vi

LATENT = 8


def mlp(inputs: int, outputs: int) -> nn.Module:
    hidden = [nn.Linear(inputs, 64), nn.LeakyReLU(0.2), nn.Linear(64, 64), nn.LeakyReLU(0.2)]
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


def main(iterations: int, out: Path) -> None:
    torch.manual_seed(0)
    angles = torch.randint(8, (8192,)) * torch.pi / 4
    data = 2 * torch.stack([angles.cos(), angles.sin()], dim=1) + 0.1 * torch.randn(8192, 2)
    G, D = mlp(LATENT, 2), mlp(2, 1)

    def losses(real: Tensor) -> Tensor:
        fake_score = D(G(torch.randn(len(real), LATENT)))
        g_loss = softplus(-fake_score).mean()
        d_loss = softplus(-D(real)).mean() + softplus(fake_score).mean()
        vi.backward((g_loss, G), (d_loss, D))  # each loss reaches its own player alone
        return d_loss

    oracle = vi.MinibatchOracle(DataLoader(data, batch_size=128, shuffle=True), losses)
    opt = vi.SameSampleSEG(
        [*G.parameters(), *D.parameters()],
        lr=1e-3,
        base="adam",
        betas=(0.5, 0.999),
        output=vi.outputs.EMA(0.995),
    )
    with vi.Monitor(opt, out):
        for iteration in range(1, iterations + 1):
            d_loss = opt.step(oracle)
            if iteration % 500 == 0:
                print(f"iteration {iteration}: discriminator's loss {d_loss.item():.3f}")

    with opt.output(), torch.no_grad():  # the averaged generator
        fake = G(torch.randn(2000, LATENT))
    figure, axes = plt.subplots(figsize=(5, 5), layout="constrained")
    axes.scatter(*data[:2000].T, s=3, color="0.7", label="real")
    axes.scatter(*fake.T, s=3, label="generated")
    axes.legend(markerscale=4)
    figure.savefig(out / "ring.png")
    print(f"Wrote {out / 'ring.png'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--iterations", type=int, default=3000)
    parser.add_argument("--out", type=Path, default="runs/ring")
    main(**vars(parser.parse_args()))
