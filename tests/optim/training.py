"""Given gradients and a small network, on which AutoMinMax's editions are tested."""

import numpy as np
import torch
from torch import nn
from torch.nn.functional import mse_loss

SHAPES = [(), (5,), (5,), (4, 3), (4, 3), (1, 6), (3, 2, 2), (3, 20, 3, 3), (2, 300), (300,)]
SHAPES += [(2, 3, 130), (2, 3, 130), (3, 2, 70)]


def gradients(shapes, steps):
    """Correlated, so that no eigenvalue is close to another."""
    rng = np.random.default_rng(0)
    means = [rng.normal(size=shape) for shape in shapes]
    return [[mean + rng.normal(size=mean.shape) for mean in means] for _ in range(steps)]


def stepped(make, start, all_gradients, sign=1):
    params = [torch.tensor(point) for point in start]
    opt = make(params)
    for values in all_gradients:
        for parameter, value in zip(params, values, strict=True):
            parameter.grad = sign * torch.tensor(value)
        opt.step()
    return params


def regression(model, opt, steps, dtype=torch.float32):
    generator = torch.Generator().manual_seed(steps)
    for _ in range(steps):
        inputs = torch.randn(64, 4, generator=generator).to(dtype)
        opt.zero_grad()
        (loss := mse_loss(model(inputs), (inputs[:, :2] * inputs[:, 2:]).tanh())).backward()
        opt.step()
    return loss.item()


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 32), nn.GELU(), nn.Linear(32, 2))
