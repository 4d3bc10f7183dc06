"""Any method takes "soap" and "auto" as its base, and then steps along their directions."""

import itertools

import numpy as np
import pytest
import torch

from tests.optim import first_edition, reference
from tests.optim.problem import Problem
from tests.optim.refusals import takes
from tests.optim.registry import METHODS, build

every_method_with_a_base = pytest.mark.parametrize(
    "name", [name for name in METHODS if takes(name, {"base": "soap"})]
)


def as_a_base(transcription):
    """An optimizer's class, from a function that gives a shape's rule for directions."""

    class Transcribed(torch.optim.Optimizer):
        def __init__(self, params, lr):
            super().__init__(params, {"lr": lr})

        def step(self):
            (group,) = self.param_groups
            for p in group["params"]:
                rule = self.state[p].setdefault("rule", transcription(p.shape))
                if p.grad.any():  # the class is first tried on zeros
                    p.data -= group["lr"] * torch.tensor(rule(p.grad.numpy()))

    return Transcribed


def end(name, **options):
    torch.manual_seed(0)
    problem = Problem("free")
    opt = build(name, problem.groups(), **options)
    # Under "auto" each player is pulled back after its own fifth step, and not after the round.
    for _ in range(4 if name == "lookahead-minmax" else 6):
        opt.step(problem)
    return problem.z


@every_method_with_a_base
def test_soap(name):
    options = {"betas": (0.5, 0.9), "eps": 1e-12}
    expected = end(name, base=as_a_base(lambda shape: first_edition.soap(shape, 0.5, 0.9)))
    np.testing.assert_allclose(end(name, base="soap", **options), expected, rtol=0, atol=1e-7)
    diagonal = end(name, base="soap", max_side=0, **options)
    np.testing.assert_allclose(diagonal, end(name, base="adam", **options), rtol=0, atol=1e-10)


@every_method_with_a_base
def test_auto(name):
    """For a small vector it is Adam with a warm-up, and makes up for what Lookahead takes back."""

    def transcription(shape):
        adam, steps = reference.adam((0.5, 0.95), eps=1e-12), itertools.count(1)
        further = 2 if name == "lookahead-minmax" else 1
        return lambda gradient: further * min(1, next(steps) / 10) * adam(gradient)

    expected = end(name, base=as_a_base(transcription))
    np.testing.assert_allclose(end(name, base="auto", lr_budget=None), expected, rtol=0, atol=1e-10)
