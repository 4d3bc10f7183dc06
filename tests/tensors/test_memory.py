"""Large tensors trade memory with their anchor. Nobody must be able to tell."""

import pytest
import torch

import torch_vi as vi

SIZE = 2**18  # 1 MiB


@pytest.mark.parametrize(
    "share",
    [
        lambda p: p,
        lambda p: p.detach()[:],
        lambda p: p.detach().numpy(),
        lambda p: p.share_memory_(),
    ],
    ids=["nothing", "view", "numpy", "other processes"],
)
@pytest.mark.parametrize("fails", [False, True])
def test_what_shares_a_parameters_memory_sees_every_move(share, fails):
    weight = torch.ones(SIZE, requires_grad=True)
    alias = share(weight)
    address, seen = weight.data_ptr(), []

    def closure():
        seen.append((weight[0].item(), alias[0].item()))
        if fails and len(seen) == 2:
            raise KeyboardInterrupt
        weight.grad = weight.detach().clone()

    opt = vi.ExtraGradient([weight], lr=0.5)
    if fails:
        with pytest.raises(KeyboardInterrupt):
            opt.step(closure)
    opt.step(closure)
    assert seen[-2:] == [(1, 1), (0.5, 0.5)]
    assert weight[0] == alias[0] == 0.75
    assert weight.data_ptr() == address


@pytest.mark.skipif(not hasattr(torch.UntypedStorage, "_swap_data_ptr_"), reason="an old torch")
def test_a_large_parameter_of_its_own_does_trade():
    weight = torch.ones(SIZE, requires_grad=True)
    weight.grad, address = torch.ones(SIZE), weight.data_ptr()
    opt = vi.ExtraGradient([weight])
    opt.extrapolation()
    assert opt.state[weight]["anchor"].data_ptr() == address


def test_a_view_that_is_taken_between_the_half_steps_stays_true():
    weight = torch.ones(SIZE, requires_grad=True)
    opt = vi.ExtraGradient([weight], lr=0.5)
    weight.grad = torch.ones(SIZE)
    opt.extrapolation()
    view = weight.detach()
    weight.grad = torch.full((SIZE,), 0.5)
    opt.step()
    assert weight[0] == view[0] == 0.75


@pytest.mark.parametrize("method", [vi.ExtraAdam, vi.OptimisticAdam, vi.ExtraGradient, vi.OE])
def test_an_unconstrained_step_allocates_nothing_of_a_parameters_size(method):
    weight = torch.ones(SIZE // 4, requires_grad=True)
    weight.grad = torch.ones_like(weight)
    opt = method([weight], half_steps=True)
    opt.step()  # which makes the state
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        for _ in range(4):
            opt.step()
    assert max(event.self_cpu_memory_usage for event in profile.events()) < 1000


def test_a_gradient_may_be_another_parameters_memory():
    x, y = torch.tensor([1.0]), torch.tensor([2.0])
    opt = vi.GradientDescentAscent([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.5)
    x.grad, y.grad = y.detach(), x.detach()
    opt.step()
    assert (x.item(), y.item()) == (0.0, 2.5)
