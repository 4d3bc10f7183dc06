"""A GAN with all that a look could disturb: statistics, power iterations, dropout and NumPy."""

from contextlib import nullcontext
from functools import partial

import numpy as np
import torch
from torch import nn
from torch.nn.functional import softplus

import torch_vi as vi

AVERAGED = partial(vi.AutoMinMax, output=vi.outputs.PowerAverage())
REAL = 1 + torch.randn(200, 1, 4, 4, generator=torch.Generator().manual_seed(0)) / 2


def noise(count):
    return torch.randn(count, 3) + np.random.normal()


def trained(folder, optimizer=AVERAGED, wrap=lambda module: module, seed=0, **options):
    """With no folder, it is not watched."""
    torch.manual_seed(0)
    layers = nn.utils.spectral_norm(nn.Linear(3, 8)), nn.BatchNorm1d(8), nn.Dropout(0.1)
    generator = nn.Sequential(*layers, nn.Linear(8, 16), nn.Unflatten(1, (1, 4, 4)))
    critic = nn.Sequential(nn.Flatten(), nn.Linear(16, 1)).requires_grad_(False)
    opt, wrapped = optimizer(generator.parameters()), wrap(generator)
    torch.manual_seed(seed)
    np.random.seed(seed)
    options |= {"quality": vi.Quality(REAL), "sample": lambda count: wrapped(noise(count))}
    with vi.Monitor(opt, folder, every=4, **options) if folder else nullcontext() as monitor:
        for _ in range(14):
            opt.zero_grad()
            softplus(-critic(wrapped(noise(16)))).mean().backward()
            opt.step()
    return generator, opt, monitor
