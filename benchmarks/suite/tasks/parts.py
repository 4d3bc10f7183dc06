"""What a task returns, and the pieces that several tasks share."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

Make = Callable[[Iterable[Tensor], bool], Optimizer]
"""Builds a player's optimizer from its parameters and whether it is the adversary."""


class Game(NamedTuple):
    """The model to average, one turn of the training loop, and the model's score."""

    model: nn.Module
    turn: Callable[[], None]
    score: Callable[[], float]


def descend(optimizer: Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward(inputs=[p for group in optimizer.param_groups for p in group["params"]])
    optimizer.step()


def leaky() -> nn.Module:
    return nn.LeakyReLU(0.2)


def mlp(*sizes: int, activation: Callable[[], nn.Module] = leaky) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])


def squared_slope(outputs: Tensor, inputs: Tensor) -> Tensor:
    """The squared norm of each sample's gradient, for a penalty on the critic."""
    (slope,) = torch.autograd.grad(outputs.sum(), inputs, create_graph=True)
    return slope.flatten(1).square().sum(1)
