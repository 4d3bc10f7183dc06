"""Tools that flatten the parameters, and a kernel that writes its gradients back."""

import pytest
import torch

import torch_vi as vi

every_base = pytest.mark.parametrize(
    "options", [{"base": "soap"}, {"base": "auto", "edition": 1}, {"base": "auto"}], ids=str
)


def steps(opt, count=3):
    params = opt.param_groups[0]["params"]
    for _ in range(count):
        for parameter in params:
            parameter.grad = 1e-3 * parameter.detach().sin()
        opt.step()
    return params


@every_base
def test_a_flat_vector_in_place_of_the_matrices_is_named(options):
    """As DeepSpeed does, after the optimizer has been built."""
    opt = vi.OE([torch.ones(3, 3), torch.ones(3)], **options)
    opt.param_groups[0]["params"] = [torch.ones(12)]
    with pytest.warns(UserWarning, match="have been flattened") as said:
        steps(opt)
    assert len(said) == 1


@every_base
def test_the_flat_parameter_of_fsdp1_is_named(options):
    from torch.distributed.fsdp._flat_param import FlatParameter

    with pytest.warns(UserWarning, match="have been flattened"):
        steps(vi.OE([FlatParameter(torch.ones(12))], **options))


@pytest.mark.filterwarnings("error")
def test_adam_does_not_mind_a_flat_vector():
    opt = vi.OptimisticAdam([torch.ones(3, 3)])
    opt.param_groups[0]["params"] = [torch.ones(9)]
    assert steps(opt)[0].max() < 1


@every_base
@pytest.mark.parametrize("method", [vi.GradientDescentAscent, vi.OE])
@pytest.mark.parametrize("shape", [(5,), (6, 4)])
def test_a_kernel_that_writes_the_gradients_back_as_metals_does(
    options, method, shape, monkeypatch
):
    def end():
        torch.manual_seed(0)
        return steps(method([torch.randn(shape)], lr=0.01, **options))

    def as_on_metal(targets, gradients, *arguments, **keywords):
        read = [gradient.clone() for gradient in gradients]
        kernel(targets, read, *arguments, **keywords)
        torch._foreach_copy_(gradients, read)

    expected, kernel = end(), torch._fused_adamw_
    monkeypatch.setattr(torch, "_fused_adamw_", as_on_metal)
    torch.testing.assert_close(end(), expected, rtol=0, atol=0)


def test_running_out_of_memory_in_an_eigendecomposition_is_an_error(monkeypatch):
    def eigh(_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(torch.linalg, "eigh", eigh)
    with pytest.raises(torch.OutOfMemoryError):
        steps(vi.AutoMinMax([torch.ones(3, 3)], edition=1))
