"""What an iteration sends to a GPU, counted on tensors that have no value to wait for."""

from collections import Counter
from functools import partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_vi as vi
from benchmarks.speed.foreach import launches
from tests.ecosystem.test_graphs import NEED_PYTHON
from tests.optim.refusals import every_method_with
from tests.optim.registry import build

SEARCHING = ["adaptive-extragradient", "golden-ratio", "proximal-point"]
ENTROPY = vi.Simplex(geometry="entropy")


class Operations(TorchDispatchMode):
    """Those that are no views, and for each tensor where a list would leave CUDA's fast path.

    With `answer`, a wait for a value gets it, and does not raise.
    """

    def __init__(self, answer=None):
        super().__init__()
        self.names, self.answer = Counter(), answer

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        if not operation.is_view and operation.namespace == "aten":
            self.names[operation.__name__] += launches(operation, arguments)
        if operation is torch.ops.aten._local_scalar_dense.default and self.answer is not None:
            return self.answer
        return operation(*arguments, **keywords or {})


def count(make, params, *, steps=1, answer=None):
    gradients, opt = [torch.ones_like(parameter) for parameter in params], make(params)

    def closure():
        for parameter, gradient in zip(params, gradients, strict=True):
            parameter.grad = gradient

    full = {"full": closure} if opt._takes_full else {}
    for length in (2, steps):
        with Operations(answer) as counted:
            for _ in range(length):
                opt.step(closure, **full)
    return counted.names


def on_cuda(make, shapes, *, dtype=None, **how):
    with FakeTensorMode(allow_non_fake_inputs=True):
        params = [torch.empty(shape, dtype=dtype, device="cuda") for shape in shapes]
        try:
            return count(make, params, **how)
        except RuntimeError as error:
            if "driver" in str(error) and torch.__version__ < "2.14":
                pytest.skip("in this release of torch, some fake operations ask for a CUDA driver")
            raise


def different(number):
    return [(2, size) for size in range(1, number + 1)]


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Tensors have values, and take the ways of those on an accelerator."""
    return lambda: monkeypatch.setattr(torch.Tensor, "is_cpu", False)


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 4),
        ({"constraint": vi.Box(-1, 1)}, 8),
        ({"constraint": vi.NonNegative()}, 8),
        ({"weight_decay": 0.1, "lookahead": vi.Lookahead(), "output": vi.outputs.EMA(0.9)}, 10),
        ({"foreach": True}, 20),
        ({"penalty": vi.L1(0.1)}, 25),
        ({"constraint": vi.Ball(1.0)}, 200),
        ({"constraint": vi.Simplex()}, 50),
        ({"output": vi.outputs.Best()}, 30),
        ({"capturable": True}, 8),
        ({"capturable": True, "early_eps": True}, 45),
        ({"capturable": True, "penalty": vi.L1(0.1)}, 40),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else None,
)
def test_the_operations_of_an_option_are_few(options, most):
    steps = 5 if "lookahead" in options else 1
    few, many = (
        on_cuda(lambda params: vi.OptimisticAdam(params, **options), different(n), steps=steps)
        for n in (2, 5)
    )
    assert few == many
    assert many.total() <= steps * most


def test_bounds_that_broadcast_take_two_launches_for_each_tensor_and_no_copy():
    box = vi.Box(torch.zeros(1), 1)
    few, many = (on_cuda(partial(vi.OptimisticAdam, constraint=box), different(n)) for n in (2, 5))
    assert many.total() - few.total() == 2 * 3
    assert "_to_copy.default" not in many


@pytest.mark.filterwarnings("ignore:every group leads")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {"penalty": vi.L1(0.1)}) for name in sorted(vi.METHODS.keys() - NEED_PYTHON)),
        ("clipped-seg", {"constraint": ENTROPY}),
        ("extragradient", {"weight_decay": 0.1, "decoupled_weight_decay": True}),
    ],
)
def test_a_step_size_on_the_device_keeps_the_fast_path(name, options, as_on_a_gpu):
    as_on_a_gpu()
    settings = {"lr": torch.tensor(0.1), "capturable": True, "output": "average", **options}
    few, many = (
        count(
            lambda params: build(name, params, **settings),
            [torch.full(shape, 1 / shape[-1]) for shape in different(n)[1:]],
        )
        for n in (3, 6)
    )
    assert few == many


@pytest.mark.parametrize(
    "options", [{"output": vi.outputs.EMA(0.5)}, {"constraint": ENTROPY}], ids=["ema", "entropy"]
)
def test_mixed_dtypes_survive_the_copy_of_older_cuda_kernels(options, as_on_a_gpu, monkeypatch):
    """Emulated: given sources of one dtype, it writes each target in the first one's dtype."""

    def answer():
        params = [torch.full((4,), 0.25, dtype=dtype) for dtype in (torch.bfloat16, torch.float32)]
        opt = vi.GradientDescentAscent(params, lr=0.1, **options)
        for _ in range(3):
            for parameter in params:
                parameter.grad = torch.arange(4).to(parameter)
            opt.step()
        with opt.output():
            return [parameter.clone() for parameter in params]

    def copy_(targets, sources):
        is_fast = len({source.dtype for source in sources}) == 1
        for target, source in zip(targets, sources, strict=True):
            if is_fast and target.dtype != targets[0].dtype:
                target = target.view(targets[0].dtype)[: len(source)]
            target.copy_(source)

    expected = answer()
    as_on_a_gpu()
    monkeypatch.setattr(torch, "_foreach_copy_", copy_)
    torch.testing.assert_close(answer(), expected)


@pytest.mark.filterwarnings("ignore:every group leads")
@every_method_with(
    {
        "ball": {"constraint": vi.Ball(1.0), "weight_decay": 0.1, "output": "average"},
        "entropy": {"constraint": ENTROPY, "lookahead": vi.Lookahead(1)},
        "cone": {"constraint": vi.LorentzCone(), "output": vi.outputs.EMA(0.9)},
    },
    sorted(vi.METHODS.keys() - {"auto"}),
)
def test_no_method_has_more_operations_for_more_tensors(name, variant, as_on_a_gpu):
    as_on_a_gpu()
    dtype = torch.float32 if name in SEARCHING else torch.bfloat16  # whose averages are wider
    settings = variant | ({"tolerance": 0.5} if name == "proximal-point" else {})
    few, many = (
        count(
            lambda params: build(name, params, **settings),
            [torch.full(shape, 1 / shape[-1], dtype=dtype) for shape in different(n)[1:]],
        )
        for n in (3, 6)
    )
    assert few == many


@pytest.mark.parametrize("base", [torch.optim.RMSprop, torch.optim.SGD, torch.optim.Adamax])
@pytest.mark.parametrize("method", [vi.ExtraGradient, vi.OE])
def test_a_class_as_the_base_is_batched(method, base):
    few, many = (
        count(lambda p: method(p, base=base), [torch.empty(s, device="meta") for s in different(n)])
        for n in (2, 5)
    )
    for names in (few, many):  # torch's classes count on the CPU, which costs a GPU nothing
        del names["_local_scalar_dense.default"]
    assert few == many


def test_auto_batches_its_work_by_shape():
    shapes = [(4, 3), (4,), (2, 20, 3, 3), (600,)]
    few, many = (
        on_cuda(lambda params: vi.AutoMinMax(params, adversary=True), copies * shapes, steps=3)
        for copies in (2, 4)
    )
    assert few == many


def test_auto_waits_at_most_once_in_a_step_and_seldom(as_on_a_gpu, monkeypatch):
    as_on_a_gpu()
    params = [torch.randn(shape) for shape in [(8, 6), (8, 6), (8,), (4, 20, 3, 3)]]
    opt, waits = vi.AutoMinMax(params, adversary=True), []
    tolist, cpu = torch.Tensor.tolist, torch.Tensor.cpu
    monkeypatch.setattr(torch.Tensor, "tolist", lambda self: waits.append(step) or tolist(self))
    monkeypatch.setattr(torch.Tensor, "cpu", lambda self: waits.append(step) or cpu(self))
    for step in range(1, 41):  # noqa: B007
        for parameter in params:
            parameter.grad = torch.randn_like(parameter)
        opt.step()
    assert waits == [1, 3, 10, 20, 23, 30, 40]


def test_check_finite_waits_once():
    def make(params):
        return vi.OptimisticAdam(params, check_finite=True)

    few, many = (on_cuda(make, different(n), answer=True) for n in (2, 7))
    assert few == many
    assert many["_local_scalar_dense.default"] == 1


@pytest.mark.parametrize("name", SEARCHING)
def test_a_search_waits_at_most_once_for_each_call(name, as_on_a_gpu, monkeypatch):
    """The proximal point method also tests each inner iterate, which takes at least two calls."""
    as_on_a_gpu()
    game = vi.games.Bilinear(torch.randn(3, 3, dtype=torch.float64), b=torch.ones(3))
    opt, waits, tolist = build(name, game.param_groups()), [], torch.Tensor.tolist
    opt.step(game)
    monkeypatch.setattr(torch.Tensor, "tolist", lambda self: waits.append(1) or tolist(self))
    calls = opt.operator_calls
    with Operations() as counted:
        opt.step(game)
    assert "_local_scalar_dense.default" not in counted.names
    assert 0 < len(waits) <= (opt.operator_calls - calls) * (1.5 if name == "proximal-point" else 1)


def end_of_a_run(shapes, **options):
    torch.manual_seed(0)
    params = [torch.rand(shape, dtype=torch.float64) for shape in shapes]
    opt = vi.OE(params, lr=0.1, **options)
    for step in range(4):
        for index, parameter in enumerate(params):
            parameter.grad = torch.randn_like(parameter) if step or index else None
        opt.step()
    with opt.output():
        return [parameter.clone() for parameter in params]


@pytest.mark.parametrize("base", ["sgd", "adam", "auto"])
@pytest.mark.parametrize("penalty", [None, vi.L1(0.3)])
@pytest.mark.parametrize(
    "constraint",
    [
        None,
        vi.NonNegative(),
        vi.Box(-0.2, 0.5),
        vi.Box(-torch.ones(2, 1), 0.5),
        vi.Ball(0.8),
        vi.Simplex(2.0),
    ],
)
def test_a_prox_of_all_tensors_is_that_of_each(constraint, penalty, base, as_on_a_gpu):
    shapes, options = [(2, 3), (2, 1), (3, 2, 5), (2, 2)], {"base": base, "penalty": penalty}
    each = end_of_a_run(shapes, constraint=constraint, **options)
    as_on_a_gpu()
    together = end_of_a_run(shapes, constraint=constraint, **options)
    torch.testing.assert_close(together, each, rtol=0, atol=1e-12)


@pytest.mark.parametrize("small_table", [0, 2**20])
@pytest.mark.parametrize(
    "options",
    [
        {"constraint": ENTROPY},
        {"constraint": vi.LorentzCone()},
        {"constraint": vi.Ball(1.5), "base": "adam"},
        {"output": vi.outputs.Best(), "weight_decay": 0.1},
    ],
)
def test_rows_of_very_different_lengths(options, small_table, as_on_a_gpu, monkeypatch):
    shapes = [(40, 2), (1,), (300,), (0, 3), (2, 3, 4), (2, 280)]
    each = end_of_a_run(shapes, **options)
    as_on_a_gpu()
    monkeypatch.setattr("torch_vi.tensors.packing._SMALL_TABLE", small_table)
    torch.testing.assert_close(end_of_a_run(shapes, **options), each, rtol=0, atol=1e-12)


def test_the_best_iterate_outlasts_a_run_that_ends_in_nan(as_on_a_gpu):
    as_on_a_gpu()
    point = torch.ones(2)
    opt = vi.GradientDescentAscent([point], lr=1.0, output=vi.outputs.Best())
    for value in (0.5, 0.25, 0.125, torch.nan, 0.0):
        point.grad = torch.full((2,), value)
        opt.step()
    with opt.output():
        assert point.tolist() == [0.125, 0.125]
