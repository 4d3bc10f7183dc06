"""What the steps of AutoMinMax cost, beside fused Adam's and beside the passes of a DCGAN."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import torch
from torch import nn
from torch.nn.functional import softplus

import torch_vi as vi
from speed.peers import resnet
from speed.timing import Settings, in_turns, peak_bytes, print_table, seconds, state_bytes

BATCH = 64
PERIOD = 20  # steps, from one refresh to the next
LAYERS = pairwise((100, 128, 256, 512, 1024, 784))
SHAPES = {
    "an MLP with sides of up to 1,024": [s for n, m in LAYERS for s in ((m, n), (m,))],
    "four convolutions of 512 × 512 × 3 × 3": 4 * [(512, 512, 3, 3)],
    "40 adapters of 8 × 512": 20 * [(8, 512), (512, 8)],
}
OPTIMIZERS = {
    "Adam": partial(torch.optim.Adam, fused=True),
    "model": vi.AutoMinMax,
    "critic": partial(vi.AutoMinMax, adversary=True),
}


def with_gradients(shapes: list[tuple[int, ...]], device: torch.device) -> list[torch.Tensor]:
    parameters = [0.02 * torch.randn(shape, device=device) for shape in shapes]
    for parameter in parameters:
        parameter.grad = torch.randn_like(parameter)
    return parameters


def in_steps_of_adam(settings: Settings) -> Iterator[list[str]]:
    for name, shapes in SHAPES.items():
        steps = {
            k: make(with_gradients(shapes, settings.device)).step for k, make in OPTIMIZERS.items()
        }
        for step in steps.values():  # the first steps refresh more often
            seconds(step, settings.device, repeats=PERIOD)
        times = in_turns(steps, settings._replace(rounds=min(3, settings.rounds)), repeats=PERIOD)
        yield [name, *(f"{times.ratio(key, 'Adam'):.1f}" for key in [*OPTIMIZERS][1:])]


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
    seconds(steps, device, repeats=PERIOD)  # the first ones refresh the bases more often
    ours, theirs = seconds(steps, device, repeats=PERIOD), seconds(passes, device, repeats=3)
    return [f"{pixels}", f"{1e3 * theirs:.0f}", f"{1e3 * ours:.0f}", f"{ours / theirs:.0%}"]


def copies_of_resnet() -> tuple[float, float]:
    """The state, and the most further memory in the first steps, which allocate what is kept."""
    parameters = with_gradients(resnet(), torch.device("cpu"))
    opt, size = vi.AutoMinMax(parameters, adversary=True), sum(p.nbytes for p in parameters)
    peak = peak_bytes(lambda: [opt.step() for _ in range(10)])
    return state_bytes(opt) / size, (peak - state_bytes(opt)) / size


def report(settings: Settings) -> None:
    print_table(
        "A step of AutoMinMax with its refreshes, in steps of fused Adam",
        ["Tensors", "As the model", "As the critic"],
        in_steps_of_adam(settings),
    )
    print_table(
        "AutoMinMax on a DCGAN of width 64 at batch 64, for one turn of both players",
        ["Pixels", "Forward and backward, ms", "Steps, ms", "Share"],
        (row(widths, settings.device) for widths in ((64, 128, 256), (64, 128, 256, 512))),
    )
    state, further = copies_of_resnet()
    print(f"\nOn ResNet-18 its state is {state:.2f} copies, and a step needs {further:.2f} more.")
