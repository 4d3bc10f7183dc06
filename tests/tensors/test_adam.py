"""torch's fused kernel ignores strides, so every layout is checked against plain Adam."""

import pytest
import torch

import torch_vi as vi

SHAPE = (2, 3, 4, 5)
LAYOUTS = {
    "contiguous": lambda t: t.contiguous(),
    "channels-last": lambda t: t.contiguous(memory_format=torch.channels_last),
    "transposed": lambda t: t.mT.contiguous().mT,
    "with gaps": lambda t: t.repeat_interleave(2, -1)[..., ::2],
}


@pytest.mark.parametrize("method", [vi.ExtraAdam, vi.OptimisticAdam])
@pytest.mark.parametrize("of_parameter", LAYOUTS)
@pytest.mark.parametrize("of_gradient", [*LAYOUTS, "expanded"])
def test_every_layout_takes_the_same_steps(method, of_parameter, of_gradient):
    start = torch.randn(SHAPE)
    ours, plain = LAYOUTS[of_parameter](start.clone()), start.clone()
    others = [torch.ones(3, dtype=dtype) for dtype in (torch.float64, torch.bfloat16)]
    opts = method([ours, *others], lr=0.1), method([plain], lr=0.1, fused=False)
    for _ in range(6):
        gradient = torch.randn(5).expand(SHAPE) if of_gradient == "expanded" else torch.randn(SHAPE)
        ours.grad = LAYOUTS.get(of_gradient, lambda t: t)(gradient)
        plain.grad = gradient.contiguous()
        for other in others:
            other.grad = torch.ones_like(other)
        for opt in opts:
            opt.step()
    torch.testing.assert_close(ours, plain)
    assert all((other < 0.8).all() for other in others)


def test_the_default_is_the_fused_kernel_and_autograd_notices_its_writes():
    weight = torch.ones(3, requires_grad=True)
    stale = weight.square().sum()
    weight.grad = torch.ones(3)
    with torch.profiler.profile(acc_events=True) as profile:
        vi.ExtraAdam([weight]).step()
    assert any("_fused_adam" in event.name for event in profile.events())
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def test_the_state_follows_a_model_that_is_cast_after_construction():
    net = torch.nn.Conv2d(3, 4, 2)
    opt = vi.ExtraAdam(net.parameters(), output="average")
    for convert in (net.double, lambda: net.to(memory_format=torch.channels_last)):
        convert()
        opt.step(lambda: net(torch.ones(1, 3, 2, 2, dtype=torch.float64)).sum().backward())
    for slot in ("anchor", "exp_avg", "answer"):
        state = opt.state[net.weight][slot]
        assert (state.dtype, state.stride()) == (torch.float64, net.weight.stride())
