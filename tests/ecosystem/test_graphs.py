"""Steps in a CUDA graph, which is emulated on the CPU, and steps under `torch.compile`."""

import copy
from functools import partial

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_vi as vi
from tests.optim.refusals import every_method_with
from tests.optim.registry import build, through_a_file

NEED_PYTHON = {
    "adaptive-extragradient", "auto", "block-mirror-prox", "block-operator-extrapolation",
    "golden-ratio", "lookahead-minmax", "mirror-prox-sliding", "proximal-point", "same-sample-seg",
    "variance-reduced-extragradient", "variance-reduced-forward-reflected",
}  # fmt: skip
ONE_CALL = [
    "auto", "block-operator-extrapolation", "descent-ascent", "golden-ratio",
    "iterative-regularization", "operator-extrapolation", "optimistic-adam", "past-extragradient",
]  # fmt: skip


class Graph(TorchDispatchMode):
    """Like a CUDA graph, it repeats operations on the same memory with the same numbers."""

    def __init__(self, function, monkeypatch):
        super().__init__()
        self.operations = []
        with monkeypatch.context() as patch:
            for name in ("is_initialized", "is_current_stream_capturing"):
                patch.setattr(torch.cuda, name, lambda: True)
            patch.setattr(torch.Tensor, "is_cpu", False)
            with self:
                function()

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        assert operation.__name__.split(".")[0] not in ("_local_scalar_dense", "equal")
        result = operation(*arguments, **keywords or {})
        if not operation.is_view and operation.namespace == "aten":
            self.operations.append((operation, arguments, keywords or {}, result))
        return result

    @torch.no_grad()
    def replay(self):
        for operation, arguments, keywords, result in self.operations:
            fresh = operation(*arguments, **keywords)
            for old, new in zip(tree_leaves(result), tree_leaves(fresh), strict=True):
                if old is not new:
                    old.copy_(new)


class Run:
    def __init__(self, make):
        torch.manual_seed(0)
        self.params = [torch.rand(2, size, dtype=torch.float64) for size in (3, 3, 2)]
        x, y, other = self.params
        self.opt = make([{"params": [x, other]}, {"params": [y], "maximize": True}])

    def closure(self):
        x, y, other = self.params
        x.grad, y.grad, other.grad = y + x.sin(), x - 0.1 * y, other - 2

    def step(self):
        self.opt.step(self.closure)

    def outcome(self):
        with self.opt.output():
            answer = [parameter.clone() for parameter in self.params]
        return self.params, answer, self.opt.iteration, self.opt.operator_calls


def assert_same(first, second):
    torch.testing.assert_close(first.outcome(), second.outcome(), rtol=0, atol=1e-12)


@every_method_with(
    {
        "average": {"output": "average", "weight_decay": 0.1, "penalty": vi.L1(0.1)},
        "entropy": {"output": vi.outputs.EMA(0.9), "constraint": vi.Simplex(geometry="entropy")},
        "ball": {"output": vi.outputs.TailAverage(4), "base": "adam", "constraint": vi.Ball(1.0)},
        "best": {"output": vi.outputs.Best(), "weight_decay": 0.1, "decoupled_weight_decay": True},
        "foreach": {
            "base": "adam",
            "early_eps": True,
            "amsgrad": True,
            "penalty": vi.L1(0.1),
            "output": vi.outputs.PowerAverage(),
        },
        "momentum": {"base": torch.optim.SGD, "base_kwargs": {"momentum": 0.5}},
    },
    sorted(vi.METHODS.keys() - NEED_PYTHON),
)
@pytest.mark.parametrize("has_tensor_lr", [False, True])
def test_replays_are_iterations(name, variant, has_tensor_lr, monkeypatch):
    lr = torch.tensor(0.1, dtype=torch.float64) if has_tensor_lr else 0.1
    plain = Run(lambda groups: build(name, groups, lr=0.1, **variant))
    replayed = Run(lambda groups: build(name, groups, lr=lr, capturable=True, **variant))
    plain.step(), plain.step(), replayed.step()
    graph = Graph(replayed.step, monkeypatch)
    for _ in range(4):
        if has_tensor_lr:
            lr *= 0.9
            for group in plain.opt.param_groups:
                group["lr"] = lr.item()
        plain.step(), graph.replay()
    assert_same(plain, replayed)

    replayed.opt.load_state_dict(through_a_file(replayed.opt.state_dict()))
    for _ in range(2):
        plain.step(), replayed.step()
    assert_same(plain, replayed)


def test_a_replay_without_counters_on_the_device_would_go_wrong(monkeypatch):
    plain, replayed = (Run(vi.OptimisticAdam) for _ in range(2))
    monkeypatch.setattr("torch_vi.optim._core.capture.is_under_way", lambda: False)
    for _ in range(3):
        plain.step()
    replayed.step()
    Graph(replayed.step, monkeypatch).replay()
    assert not torch.allclose(plain.params[0], replayed.params[0], rtol=0, atol=1e-6)


def test_the_counts_are_on_the_device_until_capturable_is_switched_off():
    plain, run = Run(vi.ExtraAdam), Run(lambda groups: vi.ExtraAdam(groups, capturable=True))
    for is_capturable in (True, False, True):
        for group in run.opt.param_groups:
            group["capturable"] = is_capturable
        plain.step(), run.step()
        assert {torch.is_tensor(s["step"]) for s in run.opt.state.values()} == {is_capturable}
    assert_same(plain, run)
    assert copy.deepcopy(run.opt).iteration == 3


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in sorted(NEED_PYTHON)),
        ("operator-extrapolation", {"policy": vi.policies.Monotone(lipschitz=1.0)}),
        ("extragradient", {"output": vi.outputs.RandomIterate()}),
        ("extragradient", {"check_finite": True}),
        ("accelerated-mirror-prox", {"lipschitz": None}),
    ],
)
def test_what_needs_python_is_refused(name, options):
    with pytest.raises(ValueError, match="cannot take capturable=True"):
        build(name, [torch.ones(1)], capturable=True, **options)


@pytest.mark.parametrize(
    ("options", "warm_up", "message"),
    [
        ({}, 1, "Build it with capturable=True"),
        ({"base": torch.optim.RMSprop}, 1, "the base counts"),
        ({"capturable": True}, 0, "one whole iteration"),
        ({"capturable": True, "half_steps": True}, 1, "only a part"),
    ],
)
def test_a_capture_that_would_replay_wrongly_is_refused(options, warm_up, message, monkeypatch):
    run = Run(lambda groups: vi.ExtraGradient(groups, **options))
    for _ in range(warm_up):
        run.step()
    before = copy.deepcopy(run.outcome())
    with pytest.raises(RuntimeError, match=message):
        Graph(run.opt.step if "half_steps" in options else run.step, monkeypatch)
    torch.testing.assert_close(run.outcome(), before, rtol=0, atol=0)


@pytest.mark.parametrize("output", ["average", vi.outputs.EMA(0.9)], ids=["average", "ema"])
def test_a_write_before_the_capture_is_not_waited_for(output, monkeypatch):
    plain, replayed = (
        Run(partial(vi.ExtraAdam, output=output, capturable=c)) for c in (False, True)
    )
    for run in (plain, replayed):
        run.step(), run.step()
        run.params[0].add_(1e-3)
    with pytest.warns(UserWarning, match="the output keeps its past"):
        graph = Graph(replayed.step, monkeypatch)
    graph.replay(), plain.step(), plain.step()
    assert_same(plain, replayed)


def test_a_write_that_the_captured_method_would_undo_is_refused(monkeypatch):
    run = Run(partial(vi.PastExtraGradient, capturable=True))
    run.step(), run.step()
    run.params[0].add_(1)
    with pytest.raises(RuntimeError, match="one iteration between the write and the capture"):
        Graph(run.step, monkeypatch)
    run.step(), run.step()
    Graph(run.step, monkeypatch)
    assert run.opt.iteration == 5


@pytest.fixture
def compiler():
    torch.compiler.reset()
    return CompileCounterWithBackend("aot_eager")


@pytest.mark.parametrize("name", [*ONE_CALL, "extra-adam"])
def test_a_scheduler_compiles_nothing_again(name, compiler):
    runs = [
        Run(lambda groups: build(name, groups, lr=torch.tensor(0.1), output=vi.outputs.EMA(0.5)))
        for _ in range(2)
    ]
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(run.opt, 0.8) for run in runs]
    compiled = torch.compile(runs[1].opt.step, backend=compiler, fullgraph=name in ONE_CALL)
    for index in range(6):
        for run, step, scheduler in zip(
            runs, (runs[0].opt.step, compiled), schedulers, strict=True
        ):
            run.closure()
            with torch._dynamo.config.patch(error_on_recompile=index > 0):
                step()
            scheduler.step()
    assert compiler.frame_count == (name in ONE_CALL)
    assert_same(*runs)


def test_a_step_sees_what_the_graph_did_before_it(compiler):
    def iteration(run, lr):
        run.closure()
        before = run.params[0].clamp_(max=0.5).clone()
        run.opt.param_groups[0]["lr"] = run.opt.param_groups[1]["weight_decay"] = lr
        run.opt.step()
        run.opt.zero_grad()
        return run.params[0] - before

    plain, run = (Run(lambda groups: vi.OptimisticAdam(groups, output="average")) for _ in range(2))
    compiled = torch.compile(iteration, backend=compiler, fullgraph=True)
    for lr in (0.1, 0.2):
        torch.testing.assert_close(compiled(run, lr), iteration(plain, lr), rtol=0, atol=0)
    assert_same(plain, run)


def test_a_count_that_is_read_in_compiled_code_is_current(compiler):
    run = Run(vi.OE)

    @torch.compile(backend=compiler)
    def step():
        run.closure()
        run.opt.step()
        return run.opt.iteration

    assert [step(), step()] == [1, 2]
