"""A loop that was written for Cooper, with only the import changed."""

import cooper
import pytest
import torch

import torch_vi as vi
from tests.ecosystem.toy import Toy, assert_same, batches
from torch_vi import compat

pytestmark = pytest.mark.filterwarnings("ignore:This overload of add")

CASES = [
    ("ExtraSGD", {"lr": 0.05}),
    ("ExtraSGD", {"lr": 0.05, "momentum": 0.5, "dampening": 0.1, "weight_decay": 0.01}),
    ("ExtraSGD", {"lr": 0.05, "momentum": 0.5, "nesterov": True}),
    ("ExtraAdam", {}),
    ("ExtraAdam", {"lr": 0.01, "eps": 1e-4}),
    ("ExtraAdam", {"betas": (0.5, 0.9), "weight_decay": 0.01, "amsgrad": True}),
]


def trajectory(library, name, options):
    model, kind = Toy(), getattr(library, name)
    opts = [
        kind(model.G.parameters(), **options),
        kind(model.D.parameters(), maximize=True, **options),
    ]
    for index, batch in enumerate(batches(40)):
        model.zero_grad()
        model(batch).backward()
        for opt in opts:
            opt.step() if index % 2 else opt.extrapolation()
    return model.flat()


@pytest.mark.parametrize(("name", "options"), CASES)
def test_the_same_trajectory_to_rounding(name, options):
    assert_same(trajectory(compat, name, options), trajectory(cooper.optim, name, options))


def test_both_kernels_add_eps_early_and_torchs_placement_stays_near():
    expected = trajectory(cooper.optim, "ExtraAdam", {})
    assert_same(trajectory(compat, "ExtraAdam", {"fused": False}), expected)
    assert_same(trajectory(vi, "ExtraAdam", {}), expected, atol=1e-6)


class Projection(cooper.ConstrainedMinimizationProblem):
    """The point nearest to (2, 1) with x₁ + x₂ ≤ 1."""

    def __init__(self):
        super().__init__()
        self.limit = cooper.Constraint(
            constraint_type=cooper.ConstraintType.INEQUALITY,
            multiplier=cooper.multipliers.DenseMultiplier(num_constraints=1),
        )

    def compute_cmp_state(self, x):
        violation = cooper.ConstraintState(violation=x.sum() - 1)
        loss = (x - torch.tensor([2.0, 1.0])).square().sum()
        return cooper.CMPState(loss=loss, observed_constraints={self.limit: violation})


@pytest.mark.parametrize("name", ["ExtraSGD", "ExtraAdam"])
def test_inside_coopers_extrapolation_optimizer(name):
    results = []
    for library in (vi, cooper.optim):
        problem, x, kind = Projection(), torch.zeros(2, requires_grad=True), getattr(library, name)
        opt = cooper.optim.ExtrapolationConstrainedOptimizer(
            problem,
            primal_optimizers=kind([x], lr=0.1),
            dual_optimizers=kind(problem.dual_parameters(), lr=0.1, maximize=True),
        )
        for _ in range(300):
            opt.roll(compute_cmp_state_kwargs={"x": x})
        opt.load_state_dict(opt.state_dict()) if library is vi else None
        results.append(x.detach())
    assert_same(*results, atol=1e-5)
    assert results[0].tolist() == pytest.approx([1, 0], abs=1e-2)
