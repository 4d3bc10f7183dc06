"""A loop that was written for Cooper or for Gidel's code, with only the import changed."""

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


def one_graph(model, opts):
    """The critic moves between the two backward passes over one graph."""
    for index, batch in enumerate(batches(8)):
        value = model(batch)
        for opt, net in zip(opts[::-1], (model.D, model.G), strict=True):
            opt.zero_grad()
            value.backward(inputs=list(net.parameters()), retain_graph=True)
            opt.step() if index % 2 else opt.extrapolation()


def from_the_past(model, opts):
    """The last step's gradient is used again, and the first extrapolation has none."""
    for batch in batches(8):
        for opt in opts:
            opt.extrapolation()
        model.zero_grad()
        model(batch).backward()
        for opt in opts:
            opt.step()


def several_extrapolations(model, opts):
    for index, batch in enumerate(batches(9)):
        model.zero_grad()
        model(batch).backward()
        for opt in opts:
            opt.step() if index % 3 == 2 else opt.extrapolation()


def clipped_by_hand(model, opts):
    for index, batch in enumerate(batches(8)):
        model.zero_grad()
        model(batch).backward()
        for opt in opts:
            opt.step() if index % 2 else opt.extrapolation()
        for p in model.D.parameters():
            p.data.clamp_(-0.1, 0.1)


@pytest.mark.parametrize(
    "loop", [one_graph, from_the_past, several_extrapolations, clipped_by_hand]
)
@pytest.mark.parametrize(("name", "options"), [CASES[2], CASES[4]])
def test_the_loops_of_gidels_scripts(loop, name, options):
    """With no weight decay: theirs add it into `.grad`, so a gradient used twice has it twice."""
    results = []
    for kind in (getattr(compat, name), getattr(cooper.optim, name)):
        model = Toy()
        loop(model, [kind([group], **options) for group in model.groups()])
        results.append(model.flat())
    assert_same(*results)


@pytest.mark.parametrize(("name", "options"), [CASES[1], CASES[5]])
def test_a_state_of_coopers_resumes(name, options):
    model, twin = Toy(), Toy()
    theirs = [getattr(cooper.optim, name)([group], **options) for group in model.groups()]
    clipped_by_hand(model, theirs)
    twin.load_state_dict(model.state_dict())
    ours = [getattr(compat, name)([group]) for group in twin.groups()]
    for opt, source in zip(ours, theirs, strict=True):
        opt.load_state_dict(source.state_dict())
    clipped_by_hand(model, theirs)
    clipped_by_hand(twin, ours)
    assert_same(twin.flat(), model.flat())


def test_sparse_gradients_step_as_in_cooper():
    results = []
    for kind in (compat.ExtraSGD, cooper.optim.ExtraSGD):
        torch.manual_seed(0)
        table = torch.nn.Embedding(5, 2, sparse=True)
        opt = kind(table.parameters(), lr=0.1, maximize=True)
        for index, rows in enumerate(torch.tensor([[0, 1, 1], [1, 2, 0], [4, 4, 2], [2, 4, 0]])):
            opt.zero_grad()
            table(rows).square().sum().backward()
            opt.step() if index % 2 else opt.extrapolation()
        results.append(table.weight.detach())
    assert_same(*results, atol=1e-6)


@pytest.mark.parametrize("is_adam", [False, True])
def test_the_optimistic_classes_follow_their_formulas(is_adam):
    """z⁺ = z − 2γu + γu⁻, where the first u⁻ is zero, and Adam adds eps before it corrects."""
    weight = torch.linspace(-1, 2, 5, dtype=torch.float64).requires_grad_()
    adam = {"betas": (0.5, 0.9), "eps": 0.01}
    opt = compat.OptimisticAdam([weight], 0.1, **adam) if is_adam else compat.OMD([weight], 0.1)
    z, mean, square, previous = weight.detach().clone(), 0, 0, 0
    for t in range(1, 9):
        weight.grad = weight.detach().sin()
        opt.step()
        u = z.sin()
        if is_adam:
            mean, square = 0.5 * mean + 0.5 * u, 0.9 * square + 0.1 * u**2
            u = mean / (square.sqrt() + 0.01) * (1 - 0.9**t) ** 0.5 / (1 - 0.5**t)
        z, previous = z - 0.2 * u + 0.1 * previous, u
        assert_same(weight.detach(), z)
