"""Which edits of the weights the optimizer notices, and what it makes of them."""

import pytest
import torch

import torch_vi as vi
from torch_vi import compat


def steps(opt, count):
    for _ in range(count):
        for p in opt.param_groups[0]["params"]:
            p.grad = torch.ones_like(p)
        opt.step()


def averaged(*params):
    opt = vi.OptimisticAdam(params, output=vi.outputs.EMA(0.999), lookahead=vi.Lookahead())
    steps(opt, 7)
    return opt


@pytest.mark.parametrize("shape", [(1000, 64), (64, 3, 3, 3), (64, 64, 3, 3), (250, 250), (256,)])
@pytest.mark.parametrize("dim", [0, -1])
def test_an_edit_of_a_slice_is_seen(shape, dim):
    weight = torch.ones(shape)
    opt, part = averaged(weight), weight.chunk(3, dim)[-1]
    part.zero_()
    steps(opt, 3)
    with opt.output():
        assert part.abs().max() < 0.1


def test_a_new_memory_format_is_no_edit():
    weights = [torch.arange(1024.0).view(4, 16, 4, 4).clone() for _ in range(2)]
    opts = [averaged(weight) for weight in weights]
    weights[0].data = weights[0].data.to(memory_format=torch.channels_last)
    for opt in opts:
        steps(opt, 2)
    with opts[0].output(), opts[1].output():
        torch.testing.assert_close(*weights, rtol=0, atol=2e-4)


def test_an_average_is_never_a_mix_of_old_and_loaded_weights():
    near, far = torch.ones(5), torch.ones(5)
    opt = averaged(near, far)
    near += 1e-4
    far += 9
    loaded = near.clone()
    with opt.output():
        assert torch.equal(near, loaded)


@pytest.mark.parametrize("method", [vi.ExtraAdam, compat.ExtraAdam])
def test_the_anchor_outlasts_a_clip_with_bounds_for_each_layer(method):
    first, second = (torch.tensor([1.0, -1, 0.5]) for _ in range(2))
    first.grad = second.grad = torch.ones(3)
    opt = method([first, second], lr=0.01)
    opt.extrapolation()
    first.clamp_(-0.1, 0.1)
    second.clamp_(-0.2, 0.2)
    opt.step()
    assert first.tolist() == second.tolist() == pytest.approx([0.99, -1.01, 0.49])


def test_lookahead_reaches_a_player_that_is_frozen_in_the_others_turn():
    g, d = torch.zeros(1), torch.zeros(1)
    opt = vi.GradientDescentAscent([g, d], lr=0.01, lookahead=vi.Lookahead(5, 0.5))
    for turn in range(301):
        mover, waiter = (g, d) if turn % 5 == 4 else (d, g)
        mover.requires_grad_(True).grad = torch.ones(1)
        waiter.requires_grad_(False).grad = None
        before = waiter.clone()
        opt.step()
        assert torch.equal(waiter, before)
    assert (g.item(), d.item()) == pytest.approx((-0.01 * 60 / 2, -0.01 * 241 / 2))
