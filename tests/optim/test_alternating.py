import pytest
import torch

import torch_vi as vi


def players():
    first, second = (torch.ones((), requires_grad=True) for _ in range(2))
    return first, second, [{"params": [first]}, {"params": [second]}]


def test_a_loop_that_takes_the_players_in_the_wrong_order_is_refused():
    G, D, groups = players()
    opt = vi.AlternatingDescentAscent(groups, lr=0.1)
    (G.detach() * D).backward()
    opt.step()
    opt.zero_grad()
    (-G * D).backward()
    with pytest.raises(RuntimeError, match="group 0 had no gradient in its turn"):
        opt.step()
    assert (G.item(), D.item(), opt.phase) == (1, 1, 0)


@pytest.mark.parametrize("method", [vi.AlternatingDescentAscent, vi.BlockMirrorProx])
def test_a_frozen_player_passes_its_turn(method):
    trained, frozen, groups = players()
    opt = method(groups, lr=0.5)
    frozen.requires_grad_(False)

    def closure():
        opt.zero_grad()
        if opt.active_blocks == (0,):
            (trained**2 / 2).backward()

    for _ in range(40):
        opt.step(closure)
    assert trained.item() < 0.02
    assert frozen.item() == 1


def test_a_one_sided_method_with_no_follower_warns():
    first, second, _ = players()
    with pytest.warns(UserWarning, match="none follows"):
        vi.OneSidedExtraGradient([first, second]).step(lambda: (first * second).backward())


def test_lookahead_leaves_a_parameter_alone_once_it_is_frozen():
    trained, frozen, groups = players()
    opt = vi.GradientDescentAscent(groups, lr=0.25, lookahead=vi.Lookahead(every=2))
    for _ in range(4):
        opt.zero_grad()
        (trained + frozen).backward()
        opt.step()
        frozen.requires_grad_(False)
    assert (trained.item(), frozen.item()) == (0.5, 0.75)
