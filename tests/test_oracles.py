import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torch_vi as vi


def test_each_loss_reaches_its_own_player_alone():
    G, D = nn.Linear(2, 2), nn.Linear(2, 1)
    score = D(G(torch.randn(5, 2)))
    g_loss, d_loss = score.exp().mean(), score.square().mean()
    expected = [
        *torch.autograd.grad(g_loss, list(G.parameters()), retain_graph=True),
        *torch.autograd.grad(d_loss, list(D.parameters()), retain_graph=True),
    ]
    vi.backward((g_loss, G), (d_loss, D.parameters()))
    torch.testing.assert_close([p.grad for p in (*G.parameters(), *D.parameters())], expected)


def test_backward_names_its_misuse():
    x, y = (torch.ones((), requires_grad=True) for _ in range(2))
    with pytest.raises(TypeError, match=r"\(loss, player\) pairs"):
        vi.backward(x * y, x)
    with pytest.raises(RuntimeError, match="loss 2 does not depend"):
        vi.backward((x * y, x), (x * y.detach(), y))
    with pytest.raises(ValueError, match="no parameters"):
        vi.backward((x * y, iter([])))


@pytest.mark.parametrize("optimizer", [vi.GradientDescentAscent, torch.optim.SGD])
def test_the_oracle_zeroes_gradients_and_starts_new_epochs(optimizer):
    z, seen = torch.zeros((), requires_grad=True), []

    def losses(batch):
        loss = batch * z
        loss.backward()
        seen.append(z.grad.item())
        return loss

    oracle, opt = vi.MinibatchOracle([1.0, 2.0, 3.0], losses), optimizer([z], lr=0.1)
    for _ in range(7):
        opt.step(oracle)
    assert (seen, oracle.epoch) == ([1, 2, 3, 1, 2, 3, 1], 2)


@pytest.mark.parametrize("loader", [[], DataLoader(range(3), batch_size=4, drop_last=True)])
def test_an_empty_loader_is_refused(loader):
    with pytest.raises(ValueError, match="loader is empty"):
        vi.MinibatchOracle(loader, print)


def test_a_used_up_generator_is_an_error_and_moves_nothing():
    z = torch.zeros((), requires_grad=True)
    opt = vi.ExtraGradient([z], lr=0.1)
    with pytest.raises(RuntimeError, match="only once"):
        opt.step(vi.MinibatchOracle(iter([1.0]), lambda batch: (batch * z).backward()))
    with pytest.raises(ValueError, match="loader is empty"):
        opt.step(vi.MinibatchOracle(iter([]), print))
    assert z.item() == 0


def test_all_that_one_closure_backpropagates_adds_up():
    x, y = (torch.ones((), requires_grad=True) for _ in range(2))
    for_x, for_y = (vi.MinibatchOracle([1.0], lambda b, z=z: (b * z).backward()) for z in (x, y))
    opt = vi.ExtraGradient([x, y], lr=0.25)

    def closure():
        opt.zero_grad()
        x.backward()
        for_x(), for_y(), for_y(), for_y()

    opt.step(closure)
    opt.step(closure)
    assert (x.item(), y.item()) == (0, -0.5)


def test_an_oracle_that_hides_its_graph_is_zeroed_by_the_optimizer_or_says_that_it_cannot():
    z = torch.ones((), requires_grad=True)
    oracle = vi.MinibatchOracle([1.0], lambda batch: (batch * z**2 / 2).backward())
    opt = vi.ExtraGradient([z], lr=0.5)
    for _ in range(2):
        opt.extrapolation(oracle)
        opt.step(oracle)
    assert z.item() == 0.75**2
    with pytest.raises(RuntimeError, match="which gradients to zero"):
        oracle()
