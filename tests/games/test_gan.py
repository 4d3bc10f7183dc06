import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as bce

import torch_vi as vi
from torch_vi.adversarial import Augment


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


class Quadratic(nn.Module):
    """D(x) = w·‖x‖²/2, whose slope is w·x."""

    def __init__(self):
        super().__init__()
        self.w = nn.Parameter(torch.tensor(0.7))

    def forward(self, x):
        return self.w * x.flatten(1).square().sum(1) / 2


def penalty_gradients(real, **penalty):
    """What the penalty adds to each player's gradient."""
    G, D = nn.Sequential(nn.Linear(3, 6), nn.Unflatten(1, (2, 3))), Quadratic()
    found = []
    for options in ({}, penalty):
        torch.manual_seed(1)
        vi.games.GAN(G, D, [real], latent_dim=3, loss="wasserstein", **options)()
        found.append((G[0].weight.grad, D.w.grad))
    return G, found[1][0] - found[0][0], found[1][1] - found[0][1]


def test_r1_is_half_gamma_times_the_squared_slope_at_the_data():
    real = torch.randn(8, 2, 3)
    _, on_g, on_d = penalty_gradients(real, r1=3.0)
    assert not on_g.any()
    torch.testing.assert_close(on_d, 3.0 * 0.7 * real.square().sum((1, 2)).mean())


def test_the_gradient_penalty_is_taken_between_real_and_generated_data():
    real = torch.randn(8, 2, 3)
    G, on_g, on_d = penalty_gradients(real, gradient_penalty=10.0)
    torch.manual_seed(1)
    fake, share = G(torch.randn(8, 3)), torch.rand(8, 1, 1)
    length = ((1 - share) * real + share * fake).flatten(1).norm(dim=1)
    assert not on_g.any()
    torch.testing.assert_close(on_d, (10.0 * 2 * (0.7 * length - 1) * length).mean())


def test_a_penalty_refuses_batch_norm():
    D = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1))
    with pytest.raises(ValueError, match="BatchNorm mixes"):
        vi.games.GAN(nn.Linear(32, 2), D, [torch.ones(4, 2)], r1=1.0)


def test_clipping_constrains_the_discriminator_alone():
    G, D = nn.Linear(3, 2), nn.Linear(2, 1)
    game = vi.games.GAN(G, D, [torch.randn(8, 2)], latent_dim=3, loss="wasserstein", clip=0.01)
    vi.ExtraAdam(game.param_groups()).step(game)
    assert D.weight.abs().max() <= 0.01 < G.weight.abs().max()


@pytest.mark.parametrize("block", [0, 1])
def test_a_call_for_one_player_gives_it_the_same_gradient_and_the_other_none(block):
    networks = nn.Linear(3, 2), nn.Linear(2, 1)
    game = vi.games.GAN(*networks, [torch.randn(8, 2)], latent_dim=3, r1=1.0)
    torch.manual_seed(1)
    game()
    expected, losses = networks[block].weight.grad, list(game.losses.values())
    torch.manual_seed(1)
    assert game([block]) == losses[block]
    torch.testing.assert_close(networks[block].weight.grad, expected)
    assert networks[1 - block].weight.grad is None


class Labelled(nn.Linear):
    def forward(self, batch, labels):
        return super().forward(batch).tanh() * (1 + labels.view(-1, *[1] * (batch.ndim - 1)))


class Painter(Labelled):
    def forward(self, noise, labels):
        return super().forward(noise, labels).view(-1, 1, 4, 4)


@pytest.mark.parametrize("blocks", [(0, 1), (1,), (0,)])
def test_the_game_is_the_loop_that_one_would_write_with_its_parts(blocks):
    G, D = Painter(3, 16), Labelled(4, 1)
    real, labels = torch.randn(8, 1, 4, 4), torch.randint(3, (8,))
    terms = {"r1": 2.0, "r2": 3.0, "lecam": 0.5, "augment": Augment(), "classes": 3}
    game = vi.games.GAN(G, D, [(real, labels)], 3, "relativistic", **terms)
    torch.manual_seed(1)
    game(blocks)

    torch.manual_seed(1)
    data = real.requires_grad_(), G(torch.randn(8, 3), labels)
    r, f = (D(Augment()(x), labels) for x in data)
    slopes = torch.autograd.grad(r.sum() + f.sum(), data, create_graph=True)
    penalty = sum(g / 2 * s.square().sum() / 8 for g, s in zip((2, 3), slopes, strict=True))
    anchors = 0.01 * r.mean().item(), 0.01 * f.mean().item()
    penalty += 0.5 * ((r - anchors[1]).square().mean() + (f - anchors[0]).square().mean())
    losses = (f - r).sigmoid().log().neg().mean(), (r - f).sigmoid().log().neg().mean() + penalty
    for block in blocks:
        weight = (G, D)[block].weight
        (expected,) = torch.autograd.grad(losses[block], weight, retain_graph=True)
        torch.testing.assert_close(weight.grad, expected)


def test_reconstruction_draws_the_nearest_sample_of_a_class_as_hard_as_asked():
    G, D = Labelled(3, 2), Labelled(2, 1)
    real, labels = torch.randn(8, 2), torch.arange(8) % 2
    torch.manual_seed(1)
    vi.games.GAN(G, D, [(real, labels)], 3, "hinge", reconstruction=0.3, classes=2)([0])
    torch.manual_seed(1)
    fake = G(torch.randn(8, 3), labels)
    nearest = [min(fake[n % 2 :: 2], key=lambda f, x=x: f.dist(x)) for n, x in enumerate(real)]
    losses = (torch.stack(nearest) - real).abs().mean(), -D(fake, labels).mean()
    pull, push = (torch.autograd.grad(loss, G.weight, retain_graph=True)[0] for loss in losses)
    expected = 0.3 * pull + pull.norm() / (push.norm() + 1e-4) * push
    torch.testing.assert_close(G.weight.grad, expected)


@pytest.mark.parametrize("every", [2, 3, 4])
def test_a_lazy_penalty_reaches_both_calls_of_an_iteration_in_full(every):
    def losses(**options):
        torch.manual_seed(1)
        game = vi.games.GAN(nn.Linear(32, 2), nn.Linear(2, 1), [torch.ones(4, 2)], **options)
        return torch.stack([game() for _ in range(2 * every**2)])

    none = losses()
    whole, lazy = losses(r1=1.0) - none, losses(r1=1.0, penalty_every=every) - none
    assert (lazy != 0).view(-1, every).sum(1).tolist() == [1] * 2 * every
    torch.testing.assert_close(lazy.view(-1, 2).sum(0), whole.view(-1, 2).sum(0))


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (torch.zeros(2, 2), "pairs of data and labels"),
        ((torch.zeros(2, 2), torch.tensor([1, 3])), "from 0 to 2, but are from 1 to 3"),
        ((torch.zeros(2, 2), torch.eye(2)), "2 whole numbers"),
    ],
)
def test_wrong_labels_are_explained(batch, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vi.games.GAN(Labelled(32, 2), Labelled(2, 1), [batch], classes=3)()


@pytest.mark.parametrize("penalty", ["r1", "r2"])
def test_a_critic_may_write_into_its_input(penalty):
    def gradient(inplace):
        torch.manual_seed(0)
        critic = nn.Sequential(nn.LeakyReLU(0.2, inplace), nn.Linear(2, 1))
        vi.games.GAN(nn.Linear(3, 2), critic, [torch.randn(8, 2)], 3, **{penalty: 1.0})()
        return critic[1].weight.grad

    torch.testing.assert_close(gradient(True), gradient(False))
