"""Least squares under limits, small enough that SciPy gives the answer."""

import torch
from torch import nn

import torch_vi as vi

ROWS = 96
_random = torch.Generator().manual_seed(0)
INPUTS = torch.randn(ROWS, 4, generator=_random)
TARGETS = INPUTS @ torch.tensor([2.0, -1.0, 0.5, 1.0]) + 0.3 * torch.randn(ROWS, generator=_random)


def new_model():
    model = nn.Linear(4, 1)
    nn.init.constant_(model.weight, 0.5)
    nn.init.zeros_(model.bias)
    return model


def batch(step, size=32):
    return torch.randperm(ROWS, generator=torch.Generator().manual_seed(step))[:size]


def stated(model, rows, unit=1.0):
    """A loss, and a limit of each kind. `room` is far from its bound."""
    scores = model(INPUTS[rows]).squeeze(1).float()
    errors = (scores - TARGETS[rows]).square()
    return errors.mean(), {
        "power": vi.at_most(unit * scores.square().mean(), unit * 1.2),
        "mean": vi.equal_to(unit * scores.mean(), unit * 0.5),
        "room": vi.at_least(unit * scores.mean(), unit * -5.0),
        "each": vi.at_most(unit * scores, unit * 2.4, index=rows, size=ROWS),
    }


class Run:
    def __init__(self, problem=stated, optimizer=lambda params: torch.optim.Adam(params, 0.02)):
        self.model, self.problem, self.steps = new_model(), problem, 0
        self.limits, self.opt = (
            vi.Limits(self.model.parameters()),
            optimizer(self.model.parameters()),
        )

    def backward(self, rows):
        loss, named = self.problem(self.model, rows)
        self.limits(loss, **named).backward()

    def train(self, steps, size=32):
        for _ in range(steps):
            self.opt.zero_grad()
            self.backward(batch(self.steps, size))
            self.opt.step()
            self.limits.step()
            self.steps += 1
        return self

    def weights(self):
        return nn.utils.parameters_to_vector(self.model.parameters()).detach()


def assert_limits_hold(model):
    with torch.no_grad():
        scores = model(INPUTS).squeeze(1)
    assert 0.8 < scores.square().mean() < 1.4  # without its limit, it is above 6
    assert abs(scores.mean() - 0.5) < 0.15
    assert scores.max() < 2.7
