"""What the steps of AutoMinMax cost beside the passes of a DCGAN, and what its state holds."""

from itertools import pairwise

import torch
from torch import nn
from torch.nn.functional import softplus

import torch_vi as vi
from speed.peers import resnet
from speed.timing import Settings, print_table, seconds, state_bytes

BATCH = 64
PERIOD = 40  # steps, from one eigendecomposition to the next


def networks(widths: tuple[int, ...]) -> tuple[nn.Module, nn.Module]:
    """The DCGAN of PyTorch's tutorial, with one layer for each width."""
    up: list[nn.Module] = [nn.ConvTranspose2d(100, widths[-1], 4, bias=False)]
    for inputs, outputs in pairwise((*widths[::-1], 3)):
        doubling = nn.ConvTranspose2d(inputs, outputs, 4, 2, 1, bias=False)
        up += [nn.BatchNorm2d(inputs), nn.ReLU(), doubling]
    down: list[nn.Module] = []
    for inputs, outputs in pairwise((3, *widths)):
        norm = nn.BatchNorm2d(outputs) if down else nn.Identity()
        down += [nn.Conv2d(inputs, outputs, 4, 2, 1, bias=False), norm, nn.LeakyReLU(0.2)]
    return nn.Sequential(*up, nn.Tanh()), nn.Sequential(*down, nn.Conv2d(widths[-1], 1, 4))


def row(widths: tuple[int, ...], device: torch.device) -> list[str]:
    G, D = (network.to(device) for network in networks(widths))
    pixels = 4 * 2 ** len(widths)
    real = torch.rand(BATCH, 3, pixels, pixels, device=device)
    opts = vi.AutoMinMax(G.parameters()), vi.AutoMinMax(D.parameters(), adversary=True)

    def passes() -> None:
        fake = G(torch.randn(BATCH, 100, 1, 1, device=device))
        (softplus(-D(real)) + softplus(D(fake.detach()))).mean().backward()
        softplus(-D(fake)).mean().backward(inputs=list(G.parameters()))

    def steps() -> None:
        for opt in opts:
            opt.step()

    passes()
    seconds(steps, device, repeats=PERIOD // 2)  # the first ones refresh the bases more often
    ours, theirs = seconds(steps, device, repeats=PERIOD), seconds(passes, device, repeats=3)
    return [f"{pixels}", f"{1e3 * theirs:.0f}", f"{1e3 * ours:.0f}", f"{ours / theirs:.0%}"]


def vectors_on_resnet() -> float:
    parameters = [torch.empty(shape, device="meta") for shape in resnet()]
    for parameter in parameters:
        parameter.grad = torch.empty_like(parameter)
    opt = vi.AutoMinMax(parameters)
    opt.step()
    return state_bytes(opt) / sum(parameter.nbytes for parameter in parameters)


def report(settings: Settings) -> None:
    print_table(
        "AutoMinMax on a DCGAN of width 64 at batch 64, for one turn of both players",
        ["Pixels", "Forward and backward, ms", "Steps, ms", "Share"],
        (row(widths, settings.device) for widths in ((64, 128, 256), (64, 128, 256, 512))),
    )
    print(f"\nOn ResNet-18 its state is {vectors_on_resnet():.2f} copies of the parameters.")
