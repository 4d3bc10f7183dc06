"""Short runs of any method with any variant of the options, for the contract tests."""

import torch
from numpy.testing import assert_array_equal

import torch_vi as vi
from tests.optim.problem import Problem
from tests.optim.refusals import every_method_with
from tests.optim.registry import build

VARIANTS = {
    "plain": {},
    "average": {"output": "average", "weight_decay": 0.1},
    "lookahead": {"output": vi.outputs.EMA(0.9), "lookahead": vi.Lookahead(every=3)},
    "adam": {"output": vi.outputs.RandomIterate(seed=3), "base": "adam", "amsgrad": True},
    "class": {"base": torch.optim.SGD, "base_kwargs": {"momentum": 0.3}, "weight_decay": 0.1},
    "policy": {"output": vi.outputs.Best(), "policy": vi.policies.InverseSqrt(1.0)},
}
every_method_and_variant = every_method_with(VARIANTS)


def start(name, variant=(), sets="box and ball", **options):
    problem = Problem(sets, **options)
    return problem, build(name, problem.groups(), **dict(variant))


def run(opt, closure, iterations):
    for _ in range(iterations):
        opt.step(closure)


def call(opt, closure):
    """The least that the method can do at once: a phase, or else a whole iteration."""
    if opt._needs_closure:
        opt.step(closure)
    else:
        closure()
        opt.step()


def answer(opt, problem):
    with opt.output():
        return problem.z


def assert_same(first, second):
    (problem, opt), (other_problem, other_opt) = first, second
    assert_array_equal(problem.z, other_problem.z)
    assert_array_equal(answer(opt, problem), answer(other_opt, other_problem))
    assert opt.operator_calls == other_opt.operator_calls
