"""Which calls share a sample, and what a repeated call leaves behind."""

import copy
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torch_vi as vi


class Recorder:
    """A network with dropout and buffers, and a loss that notes all that is random in it."""

    def __init__(self):
        self.net = nn.Sequential(
            nn.utils.parametrizations.spectral_norm(nn.Linear(3, 16)),
            nn.BatchNorm1d(16),
            nn.utils.spectral_norm(nn.Linear(16, 16)),
            nn.Dropout(0.5),
        )
        self.loader = DataLoader(torch.randn(12, 3), batch_size=4, shuffle=True)
        self.seen = []

    def losses(self, batch):
        noise = torch.randn(4, 3)
        output = self.net(batch + noise)
        outside = torch.tensor([random.random(), np.random.rand()])
        self.seen.append((batch.clone(), noise, output == 0, outside))
        batch.zero_()  # a closure may use its batch up
        output.square().mean().backward()


def matches(first, second):
    return [torch.equal(a, b) for a, b in zip(first, second, strict=True)]


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_one_sample_for_both_calls_and_a_new_one_for_the_next_iteration(is_wrapped):
    model = Recorder()
    oracle = vi.MinibatchOracle(model.loader, model.losses)
    opt = vi.SameSampleSEG(model.net.parameters(), lr=0.01)
    for _ in range(7):  # past the end of an epoch
        opt.step((lambda: oracle()) if is_wrapped else oracle)
    assert len(model.seen) == 14
    for call in range(13):
        assert matches(*model.seen[call : call + 2]) == [call % 2 == 0] * 4


def test_extragradient_draws_for_each_call():
    model = Recorder()
    opt = vi.ExtraGradient(model.net.parameters(), lr=0.01)
    opt.step(vi.MinibatchOracle(model.loader, model.losses))
    assert matches(*model.seen) == [False] * 4


@pytest.mark.parametrize("owner", ["optimizer", "oracle"])
@pytest.mark.parametrize("method", [vi.SameSampleSEG, vi.AdaptiveExtraGradient, vi.AMP])
def test_buffers_and_random_state_advance_as_after_one_call(method, owner):
    model = Recorder()
    once = copy.deepcopy(model)
    torch.manual_seed(1)
    once.losses(next(iter(once.loader)))
    state_after_one_call = torch.get_rng_state()

    options = {owner: {"modules": model.net}}
    opt = method(model.net.parameters(), lr=0.5, **options.get("optimizer", {}))
    torch.manual_seed(1)
    opt.step(vi.MinibatchOracle(model.loader, model.losses, **options.get("oracle", {})))
    assert all(matches(model.net.buffers(), once.net.buffers()))
    assert model.net[1].num_batches_tracked == 1
    assert torch.equal(torch.get_rng_state(), state_after_one_call)


def test_a_closure_that_draws_more_in_its_second_call_is_refused():
    weight = torch.ones(1, requires_grad=True)
    oracle = vi.MinibatchOracle([1.0, 2.0], lambda batch: (batch * weight).sum().backward())
    opt = vi.SameSampleSEG([weight], lr=0.1)
    with pytest.raises(RuntimeError, match="more batches"):
        opt.step(lambda: [oracle() for _ in range(1 + opt.phase)])
    assert weight.item() == 1


def test_variance_reduction_weighs_a_short_last_batch_rightly():
    mean, data = torch.zeros((), requires_grad=True), torch.arange(7.0) ** 2
    loader = DataLoader(data, batch_size=3, shuffle=True)
    oracle = vi.MinibatchOracle(loader, lambda x: (x - mean).square().mean().backward())
    opt = vi.VarianceReducedExtraGradient([mean], lr=0.2, probability=0.5)
    for _ in range(150):
        opt.step(oracle)
    assert mean.item() == pytest.approx(data.mean().item(), abs=1e-4)


def test_variance_reduction_needs_a_way_to_all_the_data():
    mean = torch.zeros((), requires_grad=True)
    opt = vi.VarianceReducedExtraGradient([mean], lr=0.2)
    with pytest.raises(ValueError, match="full="):
        opt.step(lambda: (mean - torch.randn(())).square().backward())
    with pytest.raises(ValueError, match="with a length"):
        opt.step(vi.MinibatchOracle(iter(int, 1), lambda x: mean.backward()))
    with pytest.raises(ValueError, match="drop_last"):
        opt.step(vi.MinibatchOracle(DataLoader(range(5), 2, drop_last=True), print))
    assert mean.item() == 0
