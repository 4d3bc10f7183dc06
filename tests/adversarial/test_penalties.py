import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable

from torch_vi.adversarial import Augment, LeCam, gradient_penalty, lazy, r1_penalty, r2_penalty


class TanhOnce(torch.autograd.Function):
    """As fused attention, it has no second derivative."""

    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.tanh()

    @staticmethod
    @once_differentiable
    def backward(context, gradient):
        return gradient / context.saved_tensors[0].cosh() ** 2


def critic_of(*middle):
    return nn.Sequential(nn.Flatten(), nn.Linear(16, 5), *middle, nn.Linear(5, 2)).double()


def images():
    return torch.randn(6, 1, 4, 4, dtype=torch.float64)


def with_gradient(penalty, D):
    return penalty, torch.autograd.grad(penalty, next(D.parameters()))


def slope(D, x):
    return torch.func.grad(lambda one: D(one[None]).sum())(x).norm()


def test_r1_and_r2_are_half_the_mean_squared_slope():
    D, data = critic_of(nn.Tanh()), images()
    expected = with_gradient(sum(slope(D, x) ** 2 for x in data) / len(data) / 2, D)
    for penalty in (r1_penalty, r2_penalty):
        torch.testing.assert_close(with_gradient(penalty(D, data), D), expected)
    assert not data.requires_grad
    shared = r1_penalty(D, data, scores=D(data.requires_grad_()))
    torch.testing.assert_close(with_gradient(shared, D), expected)


def test_the_gradient_penalty_is_the_papers():
    D, real, fake = critic_of(nn.Tanh()), images(), images()
    torch.manual_seed(1)
    points = [x + e * (y - x) for e, x, y in zip(torch.rand(6), real, fake, strict=True)]
    expected = sum((slope(D, point) - 1) ** 2 for point in points) / 6
    torch.manual_seed(1)
    found = gradient_penalty(D, real, fake)
    torch.testing.assert_close(with_gradient(found, D), with_gradient(expected, D))


PENALTIES = [r1_penalty, lambda D, data, **options: gradient_penalty(D, data, -data, **options)]


@pytest.mark.parametrize("penalty", PENALTIES)
def test_finite_differences_need_no_second_derivative(penalty):
    D, data = critic_of(nn.Tanh()), images()

    def once(x):
        return D[3](TanhOnce.apply(D[:2](x)))

    torch.manual_seed(1)
    expected = with_gradient(penalty(D, data), D)
    torch.manual_seed(1)
    found = with_gradient(penalty(once, data, finite_difference=1e-4), D)
    torch.testing.assert_close(found, expected)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        penalty(once, data).backward()


def test_finite_differences_see_one_dropout_augmentation_and_spectral_norm():
    found, data = [], images()
    for length in (None, 1e-4):
        torch.manual_seed(1)
        D = nn.Sequential(Augment(), critic_of(nn.Tanh(), nn.Dropout()))
        nn.utils.parametrizations.spectral_norm(D[1][1])
        nn.init.normal_(D[1][1].parametrizations.weight.original)  # the power iteration lags
        found.append(with_gradient(r1_penalty(D, data, finite_difference=length), D))
    torch.testing.assert_close(*found)


def test_a_flat_critic_has_no_penalty():
    D = critic_of()
    nn.init.zeros_(D[1].weight)
    penalty, (gradient,) = with_gradient(r1_penalty(D, images(), finite_difference=0.01), D)
    assert penalty == 0
    assert not gradient.any()


def test_bad_use_is_explained():
    D, data = critic_of(), images()
    with pytest.raises(ValueError, match="requires_grad_"):
        r1_penalty(D, data, scores=D(data))
    with pytest.raises(TypeError, match="Pass its output as scores"):
        r1_penalty(D(data), data)
    with pytest.raises(ValueError, match="bfloat16 would swallow"), torch.autocast("cpu"):
        r1_penalty(D.float(), data.float(), finite_difference=0.01)
    with pytest.raises(ValueError, match="one shape"):
        gradient_penalty(D, data, data[:1])
    with pytest.raises(TypeError, match="takes a function"):
        lazy(torch.ones(()), 0, every=2)


def test_a_lazy_penalty_is_skipped_and_made_up_for():
    computed = []
    terms = [lazy(lambda: computed.append(1) or 0.5, step, every=4) for step in range(12)]
    assert terms == [2.0, 0, 0, 0] * 3
    assert len(computed) == 3


@pytest.mark.parametrize("one_sided", [False, True])
def test_lecam_is_the_papers(one_sided):
    lecam, real_anchor, fake_anchor = LeCam(decay=0.9, one_sided=one_sided), 0.0, 0.0
    for _ in range(5):
        real, fake = torch.randn(8), torch.randn(8)
        real_anchor = 0.9 * real_anchor + 0.1 * sum(real.tolist()) / 8
        fake_anchor = 0.9 * fake_anchor + 0.1 * sum(fake.tolist()) / 8
        gaps = [r - fake_anchor for r in real.tolist()] + [real_anchor - f for f in fake.tolist()]
        gaps = torch.tensor([max(gap, 0) if one_sided else gap for gap in gaps])
        penalty = lecam(real.requires_grad_(), fake)
        torch.testing.assert_close(penalty, gaps.square().sum() / 8)
        torch.testing.assert_close(torch.autograd.grad(penalty, real)[0], gaps[:8] / 4)


def test_lecams_anchors_survive_evaluation_overflow_and_half_precision():
    lecam = LeCam()
    lecam(torch.ones(2), -torch.ones(2))
    before = lecam.anchors.clone()
    lecam(torch.full([2], torch.inf), torch.full([2], torch.nan))
    lecam.bfloat16().eval()(torch.ones(2), torch.ones(2))
    torch.testing.assert_close(lecam.anchors, before, rtol=0, atol=0)
    assert lecam.to("meta").anchors.is_meta


def test_lecam_warms_up_across_a_save():
    lecam, anchors = LeCam(decay=0.9, warmup_steps=3), torch.zeros(2)
    for call in range(1, 7):
        scores = torch.randn(2, 8, requires_grad=True)
        decay = 0.9 if call > 3 else 0.0
        anchors = decay * anchors + (1 - decay) * scores.detach().mean(1)
        expected = (scores - anchors.flip(0)[:, None]).square().sum() / 8 * (call > 3)
        lecam.eval()(*scores)
        penalty = lecam.train()(*scores)
        torch.testing.assert_close((penalty, lecam.anchors), (expected, anchors))
        assert torch.autograd.grad(penalty, scores)[0].any() == (call > 3)
        state, lecam = lecam.state_dict(), LeCam(decay=0.9, warmup_steps=3)
        lecam.load_state_dict(state)


@pytest.mark.parametrize("warmup_steps", [0, 100])
def test_lecam_goes_on_from_a_state_without_a_warmup(warmup_steps):
    holder = nn.ModuleDict({"lecam": LeCam(decay=0.5, warmup_steps=warmup_steps)})
    holder.load_state_dict({"lecam.anchors": torch.tensor([2.0, -2.0])})
    assert holder["lecam"](torch.zeros(1), torch.zeros(1)) == 2
