import collections

import pytest
import torch

import torch_vi as vi

both = pytest.mark.parametrize("method", [vi.BlockOperatorExtrapolation, vi.BlockMirrorProx])


def order(method, count, weights=(1, 1, 1), **options):
    """The blocks that moved, one for each iteration."""
    blocks = [torch.zeros(1, requires_grad=True) for _ in weights]
    groups = [{"params": [b], "probability": w} for b, w in zip(blocks, weights, strict=True)]
    opt, moved = method(groups, lr=1.0, **options), []
    for _ in range(count):
        before, announced = torch.cat(blocks), opt.active_blocks
        opt.step(lambda: [setattr(blocks[i], "grad", torch.ones(1)) for i in opt.active_blocks])
        (block,) = (torch.cat(blocks) != before).nonzero().flatten().tolist()
        assert block == announced[0]
        moved.append(block)
    return moved


@both
def test_blocks_are_drawn_with_their_probabilities(method):
    counts = collections.Counter(order(method, 1000, weights=(6, 3, 1)))
    assert [counts[i] for i in range(3)] == pytest.approx([600, 300, 100], abs=50)


@both
def test_the_generator_decides_the_order_and_the_global_one_is_untouched(method):
    state = torch.get_rng_state()
    seeded = [order(method, 20, generator=torch.Generator().manual_seed(s)) for s in (1, 1, 2)]
    assert seeded[0] == seeded[1] != seeded[2]
    default = order(method, 20)
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(1)
    assert order(method, 20) != default


def test_leaving_out_the_next_block_is_an_error():
    blocks = [torch.zeros(1, requires_grad=True) for _ in range(3)]
    opt = vi.BlockOperatorExtrapolation([{"params": [b]} for b in blocks], lr=0.1)

    def only_the_moving_block():
        opt.zero_grad()
        blocks[opt.active_blocks[0]].grad = torch.ones(1)

    with pytest.raises(RuntimeError, match=r"every block in opt\.active_blocks"):
        [opt.step(only_the_moving_block) for _ in range(20)]
    stopped_at = opt.iteration
    opt.step(lambda: [setattr(block, "grad", torch.ones(1)) for block in blocks])
    assert opt.iteration == stopped_at + 1


def test_a_theorems_policy_needs_equally_likely_blocks():
    with pytest.raises(ValueError, match="equally likely"):
        order(vi.BlockOperatorExtrapolation, 1, (1, 2), policy=vi.policies.BlockMonotone(1.0))
    with pytest.raises(ValueError, match="equally likely"):
        order(vi.BlockMirrorProx, 1, (1, 2), policy=vi.policies.Harmonic(1.0))
