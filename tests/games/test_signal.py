import pytest
import torch

import torch_vi as vi

links = pytest.mark.parametrize("link", ["hinge", "ramp"])


@links
def test_the_exact_operator_is_the_mean_of_the_samples(link):
    A = torch.eye(3) + torch.rand(3, 3) / 3
    game = vi.games.SignalEstimation(A, [1.0, -2.0, 0.5], link=link, batch_size=1_000_000)
    for point in ([0.0, 0.0, 0.0], [0.3, 1.0, -1.0]):
        game.x.data.copy_(torch.tensor(point))
        game()
        exact = game.x.grad
        game.sampled()
        torch.testing.assert_close(game.x.grad, exact, rtol=0, atol=0.01)


@links
def test_the_constants_hold_on_the_ball_and_are_nearly_attained(link):
    game = vi.games.SignalEstimation(torch.eye(2).double(), [0.0, 2.0], link=link)
    slopes = []
    for radius in torch.linspace(1e-3, 2, 50):
        x = torch.tensor([radius, 0.0]).double()
        slopes += torch.autograd.functional.jacobian(game._mean_response, x).diag().tolist()
    assert (min(slopes), max(slopes)) == pytest.approx((game.monotonicity, game.lipschitz))
