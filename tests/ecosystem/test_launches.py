"""What an iteration sends to a GPU, counted on fake CUDA tensors, on which a wait raises."""

from collections import Counter

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_vi as vi


class Operations(TorchDispatchMode):
    """Those that are no views. With `answer`, a wait for a value gets it, and does not raise."""

    def __init__(self, answer=None):
        super().__init__()
        self.names, self.answer = Counter(), answer

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        if not operation.is_view and operation.namespace == "aten":
            self.names[operation.__name__] += 1
        if operation is torch.ops.aten._local_scalar_dense.default and self.answer is not None:
            return self.answer
        return operation(*arguments, **keywords or {})


def operations(make, shapes, *, steps=1, answer=None):
    with FakeTensorMode(allow_non_fake_inputs=True):
        params = [torch.empty(shape, device="cuda") for shape in shapes]
        for parameter in params:
            parameter.grad = torch.empty_like(parameter)
        opt = make(params)
        with Operations(answer):
            opt.step(), opt.step()
        with Operations(answer) as counted:
            for _ in range(steps):
                opt.step()
    return counted.names


def different(count):
    return [(2, size) for size in range(1, count + 1)]


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 4),
        ({"constraint": vi.Box(-1, 1)}, 8),
        ({"constraint": vi.Box(torch.zeros(1), 1)}, 8),
        ({"constraint": vi.NonNegative()}, 8),
        ({"weight_decay": 0.1, "lookahead": vi.Lookahead(), "output": vi.outputs.EMA(0.9)}, 10),
        ({"foreach": True}, 20),
        ({"penalty": vi.L1(0.1)}, 25),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else None,
)
def test_the_operations_do_not_grow_with_the_tensors(options, most):
    few, many = (
        operations(lambda params: vi.OptimisticAdam(params, **options), different(count), steps=5)
        for count in (2, 7)
    )
    assert few == many
    assert many.total() <= 5 * most
    assert "_to_copy.default" not in many  # as of a box's bounds


def test_auto_batches_its_work_by_shape():
    shapes = [(4, 3), (4,), (2, 20, 3, 3), (600,)]
    few, many = (
        operations(lambda params: vi.AutoMinMax(params, adversary=True), copies * shapes, steps=3)
        for copies in (2, 4)
    )
    assert few == many


def test_check_finite_waits_once():
    def make(params):
        return vi.OptimisticAdam(params, check_finite=True)

    few, many = (operations(make, different(count), answer=True) for count in (2, 7))
    assert few == many
    assert many["_local_scalar_dense.default"] == 1


@pytest.mark.parametrize("base", ["sgd", "adam", "auto"])
@pytest.mark.parametrize("penalty", [None, vi.L1(0.3)])
@pytest.mark.parametrize(
    "constraint", [None, vi.NonNegative(), vi.Box(-0.2, 0.5), vi.Box(-torch.ones(2, 1), 0.5)]
)
def test_a_prox_of_all_tensors_is_that_of_each(constraint, penalty, base, monkeypatch):
    def end():
        torch.manual_seed(0)
        params = [torch.randn(shape, dtype=torch.float64) for shape in different(3)]
        opt = vi.OE(params, lr=0.1, base=base, constraint=constraint, penalty=penalty)
        for step in range(4):
            for index, parameter in enumerate(params):
                parameter.grad = torch.randn_like(parameter) if step or index else None
            opt.step()
        return params

    each = end()
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    torch.testing.assert_close(end(), each, rtol=0, atol=1e-12)


def test_a_step_is_refused_while_a_cuda_graph_is_captured(monkeypatch):
    point = torch.ones(1)
    point.grad, opt = torch.ones(1), vi.OptimisticAdam([point])
    for name in ("is_initialized", "is_current_stream_capturing"):
        monkeypatch.setattr(torch.cuda, name, lambda: True)
    with pytest.raises(RuntimeError, match="outside the graph"):
        opt.step()
    assert (point.item(), opt.iteration) == (1, 0)
