"""Loops that clamp, mask or restart entries by hand, and gradients that are huge or zero."""

import pytest
import torch

import torch_vi as vi
from tests.optim.contract.runs import call
from tests.optim.refusals import every_method_with, takes
from tests.optim.registry import METHODS, PHASED, build, every_method

pytestmark = pytest.mark.filterwarnings(
    "ignore:every group leads", "ignore:the weights keep being changed"
)
AUTO = {"base": "auto"}


def toward(weight, target, curvature=None):
    def closure():
        difference = weight.detach() - target
        weight.grad = difference if curvature is None else difference @ curvature

    return closure


@pytest.mark.parametrize(
    "name", ["auto", "descent-ascent", "operator-extrapolation", "extragradient"]
)
@pytest.mark.parametrize("edit", ["clamp", "mask"])
def test_a_projection_by_hand_leads_to_the_constrained_solution(name, edit):
    torch.manual_seed(0)
    weight, target, mask = torch.zeros(8, 12), torch.randn(8, 12) / 3, torch.rand(8, 12) < 0.5
    project = (lambda w: w.clamp(min=0)) if edit == "clamp" else (lambda w: w * mask)
    opt = build(name, [weight], lr=0.015, base="auto", output=vi.outputs.EMA(0.98))
    for _ in range(600):
        call(opt, toward(weight, target))
        weight.data.copy_(project(weight))
    assert (weight - project(target)).abs().max() < 0.03


@pytest.mark.parametrize("options", [{"base": "soap"}, {"base": "auto", "edition": 1}])
def test_a_projection_by_hand_in_an_eigenbasis_is_named_once(options):
    weight, target = torch.zeros(4, 3), torch.arange(12.0).view(4, 3) - 6
    opt = vi.GradientDescentAscent([weight], lr=0.01, **options)
    with pytest.warns(UserWarning, match="clamps or masks") as said:  # noqa: PT031
        for _ in range(70):
            call(opt, toward(weight, target))
            weight.data.clamp_(min=0)
    assert len(said) == 1


@every_method
def test_a_restarted_row_stays_and_leaves_the_others_average(name):
    """The sample that shows edits has no entry of this row."""
    torch.manual_seed(0)
    book = torch.randn(1024, 32, dtype=torch.float64)
    target, new = book + 0.01 * torch.randn_like(book), 5 + book[1001]
    opt = build(name, [book], lookahead=vi.Lookahead(3), output=vi.outputs.EMA(0.999))
    for _ in range(4):
        opt.step(toward(book, target))
    with opt.output():
        before = book[:1000].clone()
    book[1001] = target[1001] = new
    for _ in range(4):
        opt.step(toward(book, target))
    assert (book[1001] - new).abs().max() < 0.1  # one step of Adam. Undone by half, it is 2.5
    with opt.output():
        assert (book[:1000] - before).norm() < 0.1 * (target[:1000] - before).norm()


@every_method
def test_a_restarted_row_that_is_seen_restarts_only_its_own_average(name):
    torch.manual_seed(0)
    book = torch.randn(512, 16, dtype=torch.float64)
    target = book + 0.01 * torch.randn_like(book)
    opt = build(name, [book], output=vi.outputs.EMA(0.999))
    for _ in range(6):
        opt.step(toward(book, target))
    with opt.output():
        before = book.clone()
    book[0] = target[0] = 9.0
    with opt.output():
        assert torch.equal(book[1:], before[1:])
        assert book[0].tolist() == 16 * [9.0]


@pytest.mark.parametrize(
    ("name", "base"),
    [(name, AUTO) for name in PHASED if takes(name, AUTO)]
    + [(name, {}) for name in ("auto", "extra-adam", "extra-sgd", "optimistic-adam")],
)
def test_one_huge_gradient_leaves_the_weights_finite(name, base):
    """The other methods step in proportion to F, or compare values of F."""
    torch.manual_seed(0)
    weight, target = torch.zeros(8, 8), torch.randn(8, 8)
    opt = build(name, [weight], **base)
    for step in range(45):
        toward(weight, target)()
        weight.grad *= 1e20 if step == 19 else 1
        opt.step()
    assert weight.isfinite().all()


@every_method_with({"own": {}, "auto": AUTO}, sorted(METHODS.keys() - {"iterative-regularization"}))
def test_a_critic_that_waits_with_zero_gradients_keeps_its_weights(name, variant):
    """Iterative regularization draws the weights to zero by definition."""
    torch.manual_seed(0)
    params = [torch.randn(4, 200) / 20, torch.randn(4)]
    role = {"adversary": True} if variant or name == "auto" else {}
    opt, before = build(name, params, **variant, **role), [p.clone() for p in params]

    def closure():
        for parameter in params:
            parameter.grad = torch.zeros_like(parameter)

    for _ in range(12):
        opt.step(closure)
    torch.testing.assert_close(params, before)


@pytest.mark.parametrize("name", ["auto", "descent-ascent", "operator-extrapolation", "extra-adam"])
def test_a_multiplier_rises_under_rare_large_violations(name):
    """Their mean is +1."""
    multiplier = torch.ones(1)
    role = {"betas": (0.0, 0.999)} if name == "extra-adam" else {"base": "auto", "adversary": True}
    opt = build(name, [multiplier], lr=0.015, maximize=True, constraint=vi.NonNegative(), **role)
    for step in range(1000):
        violation = torch.tensor([99.0 if step % 50 == 0 else -1.0])
        opt.step(lambda violation=violation: setattr(multiplier, "grad", violation))
    assert multiplier > 1.1


@every_method
def test_stepping_one_group_at_a_time_is_named(name):
    """As DeepSpeed does."""
    params = torch.zeros(2), torch.zeros(2)
    opt = build(name, [{"params": [p]} for p in params], output=vi.outputs.EMA(0.9))
    groups = opt.param_groups
    with pytest.warns(UserWarning, match="one group at a time"):  # noqa: PT031
        for group in 3 * groups:
            opt.param_groups = [group]
            opt.step(toward(group["params"][0], 1.0))


def test_a_clamp_after_an_earlier_player_s_turn_leads_to_the_constrained_solution():
    torch.manual_seed(0)
    weight, other, target = torch.zeros(8, 12), torch.zeros(2), torch.randn(8, 12) / 3
    opt = vi.AlternatingDescentAscent([{"params": [weight]}, {"params": [other]}], base="auto")
    for _ in range(600):
        toward(weight, target)()
        opt.step()
        weight.data.clamp_(min=0)
        toward(other, 1.0)()
        opt.step()
    assert (weight - target.clamp(min=0)).abs().max() < 0.03
