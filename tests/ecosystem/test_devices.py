"""A fixed-step iteration never waits for the device. A meta tensor has no value to wait for."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_vi as vi
from tests.optim.refusals import every_method_with
from tests.optim.registry import build

SEARCHING = {"adaptive-extragradient", "golden-ratio", "proximal-point"}
OPTIONS = {
    "adam": {"base": "adam", "constraint": vi.Ball(1.0), "penalty": vi.L1(0.1)},
    "box": {"constraint": vi.Box(-1, 1), "weight_decay": 0.1, "output": vi.outputs.EMA(0.9)},
    "simplex": {"constraint": vi.Simplex(), "lookahead": vi.Lookahead(2)},
    "entropy": {"constraint": vi.Simplex(geometry="entropy"), "output": "average"},
    "cone": {"constraint": vi.LorentzCone(), "output": vi.outputs.RandomIterate()},
}
fixed_step = every_method_with(OPTIONS, sorted(vi.METHODS.keys() - SEARCHING))
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def iterate(name, device, options, *, forbid_waiting=lambda mode: None):
    x, y = (torch.full((2, 4), 0.25, device=device, requires_grad=True) for _ in range(2))
    opt = build(name, [{"params": [x]}, {"params": [y], "maximize": True}], **options)

    def closure():
        opt.zero_grad()
        (x * (y.cumsum(1) + x)).sum().backward()

    forbid_waiting("error")
    try:
        for _ in range(3):
            opt.step(closure, **({"full": closure} if name.startswith("variance") else {}))
    finally:
        forbid_waiting("default")
    assert opt.iteration == 3
    with opt.output():
        return x.clone()


@fixed_step
def test_on_meta_tensors(name, variant):
    assert iterate(name, "meta", variant).is_meta


@pytest.mark.parametrize("name", ["extra-adam", "optimistic-adam"])
def test_the_fused_path_on_fake_tensors(name):
    with FakeTensorMode():
        assert iterate(name, "cpu", {"constraint": vi.Box(-1, 1)}).shape == (2, 4)


def test_the_check_has_teeth():
    z = torch.ones(1, device="meta", requires_grad=True)
    with pytest.raises(RuntimeError, match="meta"):
        build("extragradient", [z], check_finite=True).step(lambda: z.sum().backward())


@needs_cuda
@fixed_step
def test_on_cuda(name, variant):
    result = iterate(name, "cuda", variant, forbid_waiting=torch.cuda.set_sync_debug_mode)
    torch.testing.assert_close(result.cpu(), iterate(name, "cpu", variant))


@needs_cuda
@pytest.mark.parametrize("method", [vi.ExtraAdam, vi.OptimisticAdam, vi.AnchoredExtraGradient])
def test_a_real_cuda_graph(method):
    def start():
        point = torch.linspace(-1, 1, 8, device="cuda")
        lr = torch.tensor(0.1, device="cuda")
        opt = method([point], lr=lr, capturable=True, output="average")
        return point, opt, lambda: opt.step(lambda: setattr(point, "grad", point.sin()))

    (expected, _, plain_step), (point, opt, step) = start(), start()
    step()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        step()
    plain_step()
    for _ in range(5):
        graph.replay(), plain_step()
    assert opt.iteration == 6
    torch.testing.assert_close(point, expected)
