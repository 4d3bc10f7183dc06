import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as bce

import torch_vi as vi


def cross_entropy(score, label):
    return bce(score, torch.full_like(score, label))


LOSSES = {
    "non-saturating": lambda r, f: (cross_entropy(f, 1), cross_entropy(r, 1) + cross_entropy(f, 0)),
    "minimax": lambda r, f: (-cross_entropy(f, 0), cross_entropy(r, 1) + cross_entropy(f, 0)),
    "hinge": lambda r, f: (-f.mean(), ((1 - r).clamp(min=0) + (1 + f).clamp(min=0)).mean()),
    "wasserstein": lambda r, f: (-f.mean(), (f - r).mean()),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_each_player_gets_the_gradient_of_its_own_loss(loss):
    G, D, real = nn.Linear(3, 2), nn.Linear(2, 1), torch.randn(8, 2)
    game = vi.games.GAN(G, D, [(real, "labels")], latent_dim=3, loss=loss)
    torch.manual_seed(1)
    result = game()
    torch.manual_seed(1)
    g_loss, d_loss = LOSSES[loss](D(real), D(G(torch.randn(8, 3))))
    torch.testing.assert_close(result, d_loss)
    for network, own in ((G, g_loss), (D, d_loss)):
        expected = torch.autograd.grad(own, network.weight, retain_graph=True)[0]
        torch.testing.assert_close(network.weight.grad, expected)


def test_a_repeated_sample_advances_batch_norm_once():
    G = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2))
    game = vi.games.GAN(G, nn.Linear(2, 1), [torch.randn(8, 2)], latent_dim=3)
    vi.SameSampleSEG(game.param_groups(), lr=0.1).step(game)
    assert G[1].num_batches_tracked == 1


def test_misuse_is_named():
    G, D = nn.Linear(32, 2), nn.Linear(2, 1)
    with pytest.raises(ValueError, match="Did you mean 'hinge'"):
        vi.games.GAN(G, D, [torch.ones(4, 2)], loss="hing")
    with pytest.raises(ValueError, match=r"shape \(4, 2\), but the data has \(4, 3\)"):
        vi.games.GAN(G, D, [torch.ones(4, 3)])()
    with pytest.raises(TypeError, match="floating-point"):
        vi.games.GAN(G, D, [torch.ones(4, 2, dtype=torch.uint8)])()
