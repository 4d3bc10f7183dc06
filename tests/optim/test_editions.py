"""Which edition of AutoMinMax a program gets, and that a state or a config keeps it."""

import copy
import pickle

import pytest
import torch

import torch_vi as vi
from tests.optim.registry import through_a_file
from torch_vi.gan import optimizers
from torch_vi.gan.settings import Settings


def network():
    torch.manual_seed(0)
    return [torch.randn(6, 8) / 3, torch.randn(6) / 3]


def set_gradients(params, step):
    for parameter in params:
        parameter.grad = (parameter * step).sin() + parameter


def end(opt, steps=range(9)):
    params = [p for group in opt.param_groups for p in group["params"]]
    for step in steps:
        opt.step(lambda step=step: set_gradients(params, step))
    return params


def assert_equal(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def editions(opt):
    return [group["edition"] for group in opt.param_groups]


@pytest.mark.parametrize("old", [{"max_side": 512}, {"refresh_every": 40}])
def test_an_option_of_the_first_edition_selects_it(old):
    expected = end(vi.AutoMinMax([{"params": [p]} for p in network()], edition=1))
    assert_equal(end(vi.AutoMinMax([{"params": [p]} for p in network()], **old)), expected)
    first, second = network()
    groups = iter([{"params": [first]}, {"params": [second], **old}])
    assert_equal(end(vi.AutoMinMax(groups)), expected)
    assert editions(vi.AutoMinMax(network(), critic_decay=1.0, usual_fan_in=None)) == [2]


def test_such_an_option_also_counts_in_a_later_group_or_when_it_is_written():
    opt = vi.AutoMinMax(network())
    end(opt)
    opt.add_param_group({"params": [torch.ones(3, 3)], "max_side": 2})
    assert editions(opt) == [2, 1]
    opt.param_groups[0]["max_side"] = 0
    assert all(p.isfinite().all() for p in end(opt))
    assert editions(opt) == [1, 1]


@pytest.mark.parametrize(("began", "built"), [(1, 2), (2, 1)])
def test_a_state_keeps_the_edition_that_it_began_with(began, built):
    opt = vi.AutoMinMax(network(), edition=began)
    resumed = vi.AutoMinMax(copy.deepcopy(end(opt)), edition=built)
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    pickled = pickle.loads(pickle.dumps(opt))
    expected = end(opt, range(9, 30))
    assert_equal(end(resumed, range(9, 30)), expected)
    assert_equal(end(pickled, range(9, 30)), expected)
    resumed.add_param_group({"params": [torch.ones(2)]})
    assert editions(resumed) == [began, began]


@pytest.mark.parametrize("method", [vi.OE, vi.ExtraGradient, vi.SameSampleSEG, vi.AMP])
def test_the_papers_methods_need_no_lr(method):
    game = vi.games.Bilinear(torch.eye(3), b=torch.ones(3))
    opt, first = method(game.param_groups(), base="auto"), game.residual()
    for _ in range(1000):
        opt.step(game)
    assert game.residual() < 0.1 * first
    assert opt.param_groups[0]["lr"] == 0.015


def test_the_first_edition_keeps_a_methods_own_lr():
    assert vi.OE(network(), base="auto", edition=1).param_groups[0]["lr"] == 1e-3


def test_a_config_takes_the_steps_of_a_script():
    (critic, generator), (own_critic, own_generator) = ((network(), network()) for _ in range(2))
    settings = Settings(method="auto", critic_steps=5)
    groups = [{}, {}]
    groups[optimizers.DISCRIMINATOR], groups[1 - optimizers.DISCRIMINATOR] = (
        {"params": params} for params in (critic, generator)
    )
    joint = optimizers.build(groups, settings)
    own = {id(critic): vi.AutoMinMax(own_critic, adversary=True)}
    own[id(generator)] = vi.AutoMinMax(own_generator)
    for step in range(6 * 12):
        params = critic if joint.active_blocks == (optimizers.DISCRIMINATOR,) else generator
        joint.zero_grad()
        set_gradients(params, step)
        joint.step()
        end(own[id(params)], [step])
    assert_equal([critic, generator], [own_critic, own_generator])
