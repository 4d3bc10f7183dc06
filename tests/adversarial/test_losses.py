"""Each loss and the adaptive weight, against its paper's formula in plain Python."""

import math
from statistics import mean

import pytest
import torch
from torch import nn

from torch_vi.adversarial import adaptive_weight, discriminator_loss, generator_loss


def log_sigmoid(t):
    return -math.log(1 + math.exp(-t))


# For one real score r and one generated score f: the generator's loss, and the discriminator's.
PAPERS = {
    "non-saturating": lambda r, f: (-log_sigmoid(f), -log_sigmoid(r) - log_sigmoid(-f)),
    "minimax": lambda r, f: (log_sigmoid(-f), -log_sigmoid(r) - log_sigmoid(-f)),
    "hinge": lambda r, f: (-f, max(0, 1 - r) + max(0, 1 + f)),
    "wasserstein": lambda r, f: (-f, f - r),
    "relativistic": lambda r, f: (-log_sigmoid(f - r), -log_sigmoid(r - f)),
}


@pytest.mark.parametrize("kind", PAPERS)
@pytest.mark.parametrize("shape", [(9,), (9, 1), (3, 1, 2, 2)])
def test_a_loss_is_its_papers(kind, shape):
    real, fake = 2 * torch.randn(2, *shape, dtype=torch.float64)
    terms = map(PAPERS[kind], real.flatten().tolist(), fake.flatten().tolist())
    found = generator_loss(fake, kind=kind, real=real), discriminator_loss(real, fake, kind=kind)
    assert [*map(float, found)] == pytest.approx([*map(mean, zip(*terms, strict=True))])


def test_bad_scores_are_explained():
    scores = torch.zeros(4)
    with pytest.raises(ValueError, match="Pass real="):
        generator_loss(scores, kind="relativistic")
    with pytest.raises(ValueError, match=r"shapes are \(4,\) and \(4, 1\)"):
        discriminator_loss(scores, scores[:, None], kind="relativistic")
    with pytest.raises(ValueError, match="Did you mean 'hinge'"):
        generator_loss(scores, kind="hing")
    with pytest.raises(TypeError, match="once for each"):
        discriminator_loss([scores], [scores])


def test_the_adaptive_weight_is_the_ratio_of_the_gradients_at_the_last_layer():
    first, last = nn.Linear(3, 4), nn.Linear(4, 2, bias=False)
    hidden, target, critic = first(torch.randn(5, 3)), torch.randn(5, 2), torch.randn(2)
    output = last(hidden)
    losses = (output - target).square().sum() / 2, (output @ critic).sum()
    pulls = (output - target).T @ hidden, critic.outer(hidden.sum(0))

    weight = adaptive_weight(*losses, last.weight)
    torch.testing.assert_close(weight, pulls[0].norm() / (pulls[1].norm() + 1e-4))
    assert weight == adaptive_weight(*losses, last)
    assert not weight.requires_grad
    assert last.weight.grad is None
    (losses[0] + weight * losses[1]).backward()
    torch.testing.assert_close(last.weight.grad, pulls[0] + weight * pulls[1])


def test_the_adaptive_weight_stays_finite():
    w = torch.ones(100, dtype=torch.float16, requires_grad=True)
    assert adaptive_weight(w.sum(), 0 * w.sum(), w) == 1e4
    assert adaptive_weight(0 * w.sum(), 0 * w.sum(), w, eps=0) == 0
    assert adaptive_weight(4e4 * w.sum(), 2e4 * w.sum(), w) == 2


def test_the_adaptive_weight_names_a_loss_that_misses_the_layer():
    layer = nn.utils.parametrizations.weight_norm(nn.Linear(2, 1))
    loss = layer(torch.ones(2)).sum()
    with pytest.raises(ValueError, match="adversarial loss has no gradient"):
        adaptive_weight(loss, loss.detach(), layer)
    with pytest.raises(ValueError, match="pass the module"):
        adaptive_weight(loss, loss, layer.weight)
    assert adaptive_weight(loss, loss, layer, eps=0) == 1


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize("sizes", [(1e-9, 1e-7), (1e3, 1e-9), (1e5, 1e4)])
def test_the_adaptive_weight_neither_vanishes_nor_overflows_in_float16(sizes, is_compiled):
    last, hidden = nn.Linear(4, 1, bias=False), torch.rand(16, 4)

    def decode(hidden):
        with torch.autocast("cpu", torch.float16):
            return last(hidden).float()

    output = (torch.compile(decode, backend="aot_eager") if is_compiled else decode)(hidden)
    losses = [size * output.sum() for size in sizes]
    weight = adaptive_weight(*losses, last, eps=0, limit=1e20)
    assert weight.item() == pytest.approx(sizes[0] / sizes[1], rel=0.01)
    sum(losses).backward()
