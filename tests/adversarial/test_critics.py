"""Every penalty on each kind of critic, against the same critic written plainly."""

import pytest
import torch
from torch import nn
from torch.nn.functional import scaled_dot_product_attention
from torch.utils.checkpoint import checkpoint

from torch_vi.adversarial import LeCam, gradient_penalty, r1_penalty
from torch_vi.games import GAN

WAYS = {
    "r1": r1_penalty,
    "r1 by differences": lambda D, x: r1_penalty(D, x, finite_difference=1e-5),
    "between": lambda D, x: gradient_penalty(D, x, x),
    "between by differences": lambda D, x: gradient_penalty(D, x, x, finite_difference=1e-5),
}
SHARED = {"r1 of given scores": lambda D, x: r1_penalty(D, x, scores=D(x.requires_grad_()))}


class Attending(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(4, 8), nn.Linear(8, 1)

    def forward(self, x):
        heads = self.first(x).view(len(x), 1, 2, 4)
        return self.last(scaled_dot_product_attention(heads, heads, heads).flatten(1).tanh())


class Recomputing(nn.Module):
    def __init__(self, inner, is_reentrant):
        super().__init__()
        self.inner, self.is_reentrant = inner, is_reentrant

    def forward(self, x):
        return checkpoint(self.inner, x, use_reentrant=self.is_reentrant)


def compiled(function):
    return torch.compile(function, backend="aot_eager")


WRAPPERS = {
    "compiled": compiled,
    "checkpoint": lambda D: Recomputing(D, False),
    "reentrant": lambda D: Recomputing(D, True),
    "checkpoint of compiled": lambda D: Recomputing(compiled(D), False),
}


@pytest.fixture(autouse=True)
def _nothing_stays_compiled():
    yield
    torch.compiler.reset()


def rows(count=12):
    return torch.randn(count, 4, dtype=torch.float64)


def trained(penalty, D):
    """The value, and what a user's own backward pass leaves in the first layer."""
    D.zero_grad()
    penalty.backward()
    return penalty.detach(), next(D.parameters()).grad


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_compiling_and_checkpoints_change_no_penalty(wrapper):
    D, x = Attending().double(), rows()
    critic = WRAPPERS[wrapper](D)
    for way in (WAYS | SHARED).values():
        torch.testing.assert_close(trained(way(critic, x), D), trained(way(D, x), D))


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_the_game_takes_such_critics(wrapper):
    G, D, x, found = nn.Linear(2, 4).double(), Attending().double(), rows(), []
    for critic in (D, WRAPPERS[wrapper](D)):
        torch.manual_seed(1)
        loss = GAN(G, critic, [x], 2, r1=1.0, r2=2.0, gradient_penalty=3.0)()
        found.append((loss, G.weight.grad.clone(), D.first.weight.grad.clone()))
    torch.testing.assert_close(*found)


def test_a_penalty_within_a_compiled_step():
    D, x = Attending().double(), rows()
    found = trained(compiled(lambda x: 2 * r1_penalty(D, x))(x), D)
    torch.testing.assert_close(found, trained(2 * r1_penalty(D, x), D))


def test_compiling_and_checkpoints_are_back_after_an_error():
    calls = []

    def critic(x):
        calls.append(1)
        return x.sin()

    with pytest.raises(ZeroDivisionError):
        r1_penalty(lambda x: checkpoint(lambda: 1 / 0, use_reentrant=False), rows())
    for is_reentrant in (False, True):
        Recomputing(critic, is_reentrant)(rows().requires_grad_()).sum().backward()
    assert len(calls) == 4
    assert "Compiled" in compiled(lambda x: x.sin())(rows().requires_grad_()).grad_fn.name()


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_a_critic_may_write_into_its_input(way):
    D, x = Attending().double(), rows()
    before = x.clone()
    found = trained(way(lambda x: D(x.mul_(3)), x), D)
    assert torch.equal(x, before)
    torch.testing.assert_close(found, trained(way(lambda x: D(3 * x), x), D))


@pytest.mark.parametrize("way", (WAYS | SHARED).values(), ids=WAYS | SHARED)
@pytest.mark.parametrize("count", [3, 12])
@pytest.mark.parametrize(
    "packed", [lambda x: x.reshape(-1, 12), lambda x: torch.cat(x.chunk(3), 1)]
)
def test_a_pack_counts_as_one_sample(way, count, packed):
    D, x = nn.Sequential(nn.Linear(12, 5), nn.Tanh(), nn.Linear(5, 2)).double(), rows(count)
    expected = trained(way(D, packed(x)), D)
    torch.testing.assert_close(trained(way(lambda x: D(packed(x)), x), D), expected)


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_scores_that_belong_to_no_pack_are_refused(way):
    for critic in (lambda x: x[:5], lambda x: x[:6] * x.mean(0)):
        with pytest.raises(ValueError, match="which belong to which"):
            way(critic, rows())


@pytest.mark.parametrize("join", [torch.stack, torch.cat, lambda heads: sum(heads).sum()])
def test_several_heads_are_not_taken_for_packs(join):
    D, x = nn.Sequential(nn.Linear(4, 2), nn.Tanh()).double(), rows()

    def critic(x):
        return join(D(x).unbind(1))

    torch.testing.assert_close(r1_penalty(critic, x), r1_penalty(D, x))
    with pytest.raises(ValueError, match="which belong to which"):
        r1_penalty(critic, x, finite_difference=1e-5)


def test_small_slopes_do_not_vanish_in_float16():
    D, x = nn.Sequential(nn.Conv2d(1, 2, 1), nn.Tanh()), torch.randn(2, 1, 64, 64)

    def critic(x):
        return D(x).float().mean((1, 2, 3)) / 1e4

    expected = r1_penalty(critic, x)
    with torch.autocast("cpu", torch.float16):
        torch.testing.assert_close(r1_penalty(critic, x), expected, rtol=0.05, atol=0)


def test_squares_do_not_overflow_in_float16():
    x = torch.zeros(2, 1, dtype=torch.float16)
    assert r1_penalty(lambda x: 512 * x, x) == 512**2 / 2
    assert gradient_penalty(lambda x: 513 * x, x, x) == 512**2
    assert LeCam().eval()(x + 512, x) == 512**2


def test_a_layer_that_is_kept_out_of_autocast_keeps_its_precision():
    D, x = nn.Sequential(nn.Linear(4, 8), nn.Tanh()), torch.randn(6, 4)
    expected = r1_penalty(D, x)
    with torch.autocast("cpu"):
        assert r1_penalty(torch.autocast("cpu", enabled=False)(D), x) == expected


@pytest.mark.parametrize("wrapper", [lambda D: D, compiled])
def test_a_difference_that_would_be_rounded_away_is_refused(wrapper):
    D, x = nn.Linear(4, 1), torch.randn(6, 4)
    with pytest.raises(ValueError, match="bfloat16 would swallow"), torch.autocast("cpu"):
        r1_penalty(wrapper(lambda x: D(x).float()), x, finite_difference=0.01)
    with pytest.raises(ValueError, match="float32 would swallow"):
        r1_penalty(wrapper(D), 1e6 * x, finite_difference=0.01)
