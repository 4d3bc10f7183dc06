"""`compile=True` takes the default's steps, to rounding, whether or not its kernel serves."""

import copy
import os
import pickle
import shutil
import subprocess
from functools import reduce

import pytest
import torch
from numpy.testing import assert_allclose
from torch import Tensor

import torch_vi as vi
from tests.optim.contract.runs import answer, assert_same, run, start
from tests.optim.problem import SETS
from tests.optim.refusals import every_method_with
from tests.optim.registry import build, through_a_file
from torch_vi import compat
from torch_vi.optim._core.edits import SAMPLE_SIZE
from torch_vi.tensors.sweep import Kernel

needs_compiler = pytest.mark.skipif(
    not shutil.which(os.environ.get("CXX") or "c++"), reason="needs a C++ compiler"
)
both_kinds = pytest.mark.parametrize("method", [vi.ExtraAdam, vi.OptimisticAdam])

ADAM = {"base": "adam", "betas": (0.5, 0.9), "eps": 1e-3}
VARIANTS = {
    "plain": {"output": "average"},
    "decay": {"weight_decay": 0.2, "lookahead": vi.Lookahead(3), "output": vi.outputs.EMA(0.8)},
    "decoupled decay": {"weight_decay": 0.2, "decoupled_weight_decay": True},
    "adam": {**ADAM, "weight_decay": 0.2, "output": "average"},
    "amsgrad": {**ADAM, "amsgrad": True, "early_eps": True},
    "class": {"base": torch.optim.SGD, "base_kwargs": {"momentum": 0.3}},
}


@pytest.fixture
def served(monkeypatch):
    """The number of tensors in each call of the kernel."""
    counts, call = [], Kernel.__call__

    def counting(kernel, table, numbers):
        counts.append(len(table.sizes))
        call(kernel, table, numbers)

    monkeypatch.setattr(Kernel, "__call__", counting)
    return counts


def compare(method, make, *, gradient=None, between=lambda opt, call: None, **options):
    """Six calls with and without compilation, on the parameters that `make` gives."""
    results = []
    for compiles in (True, False):
        torch.manual_seed(0)
        params = make()
        opt = method(params, lr=0.1, compile=compiles, **options)
        for call in range(6):
            for index, p in enumerate(params):
                value = torch.randn(p.shape).to(p.dtype) + p
                p.grad = gradient(value, index, call) if gradient else value
            opt.step()
            between(opt, call)
        for state in opt.state.values():
            state.pop("anchor", None)  # it is used up at the end of an iteration
            state["progress"] = state["progress"].to_data()
        results.append((params, list(opt.state.values())))
    torch.testing.assert_close(*results)


def assert_agree(name, variant, sets):
    compiled, default = start(name, {**variant, "compile": True}, sets), start(name, variant, sets)
    for problem, opt in (compiled, default):
        for _ in range(7):
            opt.step(problem, smooth=problem.smooth)
    assert_allclose(compiled[0].z, default[0].z, rtol=0, atol=1e-12)
    assert_allclose(answer(*compiled[::-1]), answer(*default[::-1]), rtol=0, atol=1e-12)


@needs_compiler
@every_method_with(VARIANTS)
def test_every_method_takes_the_same_steps(name, variant):
    assert_agree(name, variant, "box and ball")


@needs_compiler
@pytest.mark.parametrize("name", ["extragradient", "operator-extrapolation"])
@pytest.mark.parametrize("sets", SETS)
@pytest.mark.parametrize("variant", [{}, ADAM], ids=["plain", "adam"])
def test_every_set_and_penalty(name, sets, variant):
    if variant and sets in ("simplex and cone", "entropy"):
        with pytest.raises(ValueError, match="Give this group base='sgd'"):
            start(name, {**variant, "compile": True}, sets)
    else:
        assert_agree(name, variant, sets)


@needs_compiler
@pytest.mark.parametrize(
    "method", [vi.ExtraAdam, vi.OE, vi.AutoMinMax, compat.ExtraSGD, compat.OMD]
)
@pytest.mark.parametrize("lookahead", [None, vi.Lookahead(2)])
def test_an_ema_counts_each_iterate_once(method, lookahead, served):
    """One group is the kernel's, and one is declined. A parameter may get no gradient."""
    params = [torch.randn(3, dtype=torch.float64) for _ in range(2)]
    params.append(torch.randn(6, dtype=torch.float64)[::2])
    groups = [{"params": params[:2]}, {"params": params[2:]}]
    opt = method(groups, lr=0.1, output=vi.outputs.EMA(0.75), lookahead=lookahead, compile=True)

    def closure():
        for index, p in enumerate(params):
            p.grad = None if (index, opt.iteration) == (1, 2) else p + 1

    iterates = []
    for _ in range(5):
        for _ in range(2 if method is compat.ExtraSGD else 0):
            opt.extrapolation(closure)
        opt.step(closure)
        iterates.append(torch.cat(params))
    with opt.output():
        expected = reduce(lambda mean, iterate: 0.75 * mean + 0.25 * iterate, iterates)
        torch.testing.assert_close(torch.cat(params), expected, rtol=0, atol=1e-12)
    assert served or method is vi.AutoMinMax  # whose Lookahead follows the move


@needs_compiler
@pytest.mark.parametrize(
    ("method", "calls"),
    [(vi.ExtraAdam, 2), (vi.ExtraSGD, 2), (vi.OptimisticAdam, 1), (vi.GradientDescentAscent, 1)],
)
def test_a_move_is_one_call_and_no_other_pass(method, calls, served):
    params = [torch.ones(size) for size in (3000, 5000, 7000)]
    for p in params:
        p.grad = torch.ones_like(p)
    opt = method(params, compile=True, half_steps=True)
    for _ in range(2):
        opt.step()
    served.clear()
    with torch.profiler.profile(acc_events=True, record_shapes=True) as profile:
        for _ in range(calls):
            opt.step()
    assert served == [3] * calls
    sizes = [shape[0] for event in profile.events() for shape in event.input_shapes if shape]
    assert max(sizes, default=0) <= 3 * SAMPLE_SIZE  # what is read to notice an edit


@needs_compiler
@both_kinds
@pytest.mark.parametrize(
    "odd", [Tensor.bfloat16, Tensor.half, lambda block: block.mT, lambda block: block[..., ::2]]
)
def test_a_group_with_a_tensor_that_the_kernel_cannot_take_goes_the_usual_way(method, odd, served):
    def make():
        block = torch.randn(2, 3, 4, 5)
        taken = [block.clone(), block.double(), block.to(memory_format=torch.channels_last)]
        taken += [torch.randn(()), torch.randn(0), torch.randn(9)[2:]]
        return [*taken, torch.randn(3), odd(block)]

    def in_two_groups(params, **options):
        return method([{"params": params[:-2]}, {"params": params[-2:]}], **options)

    def gradient(value, index, call):
        return value.contiguous(memory_format=torch.channels_last) if index == 2 else value

    compare(in_two_groups, make, gradient=gradient, eps=1e-3)
    assert served[-4:] == [5, 1, 5, 1]


GRADIENTS = {
    "absent": lambda value: None,
    "transposed": lambda value: value.mT.contiguous().mT,
    "expanded": lambda value: value[0].expand_as(value),
    "lazily negated": lambda value: torch._neg_view(value),
}


@needs_compiler
@both_kinds
@pytest.mark.parametrize("odd", GRADIENTS.values(), ids=GRADIENTS)
def test_a_parameter_may_leave_the_kernel_for_any_one_call(method, odd):
    compare(
        method,
        lambda: [torch.randn(3, 4) for _ in range(5)],
        gradient=lambda value, index, call: odd(value) if index == call else value,
        fused=False,
    )


@needs_compiler
def test_a_large_parameter_may_trade_memory_in_one_half_step_only():
    def gradient(value, index, call):
        return value.mT.contiguous().mT if call in (0, 3) else value

    compare(vi.ExtraGradient, lambda: [torch.randn(512, 512)], gradient=gradient)


@needs_compiler
def test_parameters_that_share_memory_are_left_out(served):
    def make():
        memory = torch.randn(8)
        return [memory[:5], memory[3:]]

    compare(vi.ExtraGradient, make)
    assert not served


@needs_compiler
@both_kinds
def test_threads_change_no_bit(method):
    results = []
    for threads in (1, 3):
        torch.manual_seed(0)
        params = [torch.randn(size) for size in (5, 30_011, 0, 17, 9_001)]
        opt = method(params, lr=0.1, compile=True)
        torch.set_num_threads(threads)
        try:
            for _ in range(4):
                for p in params:
                    p.grad = p + 1
                opt.step()
        finally:
            torch.set_num_threads(1)
        results.append(params)
    torch.testing.assert_close(*results, rtol=0, atol=0)


@needs_compiler
@both_kinds
@pytest.mark.filterwarnings("ignore:the weights keep being changed")  # as they are, on purpose
def test_new_options_and_memory_count_at_once_and_compile_nothing(method, monkeypatch, served):
    method([torch.ones(1)], compile=True)
    monkeypatch.delattr(subprocess, "run")

    def between(opt, call):
        group = opt.param_groups[0]
        group.update(lr=0.1 * (call % 4), betas=(0.1 * call, 0.9), maximize=call > 2)
        (p,) = group["params"]
        p.grad, p.data = None, p.data + 1
        opt.state[p]["exp_avg"] = opt.state[p]["exp_avg"] / 2

    compare(method, lambda: [torch.randn(5, dtype=torch.float64)], between=between)
    assert len(served) >= 3


@needs_compiler
@pytest.mark.parametrize("wrong", [torch.zeros(2), torch.zeros(9, device="meta")])
def test_a_state_that_does_not_fit_starts_anew_before_it_reaches_the_kernel(wrong, served):
    p = torch.ones(9)
    p.grad = torch.ones(9)
    opt = vi.GradientDescentAscent([p], base="adam", fused=False, compile=True)
    opt.step()
    opt.state[p]["exp_avg"] = wrong
    opt.step()
    assert opt.state[p]["exp_avg"].tolist() == pytest.approx([0.1] * 9)  # as after a first step
    assert served == [1, 1]


@needs_compiler
@pytest.mark.parametrize("name", ["extra-adam", "optimistic-adam"])
def test_resuming_is_exact_after_every_phase(name, served):
    (problem, opt), (other_problem, other) = (start(name, {"compile": True}) for _ in range(2))
    for _ in range(7):
        for closure, optimizer in ((problem, opt), (other_problem, other)):
            closure()
            optimizer.step()
        state = through_a_file(other.state_dict())
        other = build(name, other_problem.groups(), compile=True)
        other.load_state_dict(state)
        assert_same((problem, opt), (other_problem, other))


@needs_compiler
@pytest.mark.parametrize("compiles", [False, True])
def test_the_state_is_the_same_and_loading_leaves_the_choice_alone(compiles, served):
    problem, saver = start("extra-adam", {"compile": not compiles})
    problem()
    saver.extrapolation()
    opt = build("extra-adam", problem.groups(), compile=compiles)
    opt.load_state_dict(saver.state_dict())
    assert opt.state_dict()["param_groups"] == saver.state_dict()["param_groups"]
    served.clear()
    opt.step(problem)
    assert bool(served) == compiles


@needs_compiler
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_compiled_too(clone, served):
    problem, opt = start("extragradient", {"compile": True})
    opt.step(problem)
    problem.x, problem.y, other = clone((problem.x, problem.y, opt))
    served.clear()
    other.step(problem)
    assert len(served) == 4


class Failing(vi.Constraint):
    def project(self, point):
        raise KeyboardInterrupt


@needs_compiler
@pytest.mark.parametrize("where", ["closure", "projection"])
def test_an_error_returns_to_the_start(where):
    params = [torch.ones(3), torch.ones(3, dtype=torch.bfloat16), torch.ones(3)]
    constraint = Failing() if where == "projection" else None
    opt = vi.ExtraGradient([{"params": [p]} for p in params], constraint=constraint, compile=True)

    def closure():
        if opt.phase:
            raise KeyboardInterrupt
        for p in params:
            p.grad = torch.full_like(p, 100)

    with pytest.raises(KeyboardInterrupt):
        opt.step(closure)
    assert all((p == 1).all() for p in params)
    assert opt.phase == 0


@needs_compiler
def test_autograd_notices_the_kernels_writes():
    weight = torch.ones(3, requires_grad=True)
    stale = weight.square().sum()
    weight.grad = torch.ones(3)
    vi.ExtraAdam([weight], compile=True).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false", "true"])
def test_without_a_working_compiler_it_warns_and_takes_the_default_steps(compiler, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(UserWarning, match=rf"needs a C\+\+ compiler.* {compiler} failed"):
        fallen_back = start("extra-adam", {"compile": True})
    default = start("extra-adam")
    for problem, opt in (fallen_back, default):
        run(opt, problem, 3)
    assert_same(fallen_back, default)


@needs_compiler
def test_a_compiler_without_openmp_serves_too(tmp_path, monkeypatch, served):
    script = tmp_path / "clang.sh"
    script.write_text('case "$*" in *-fopenmp*) exit 1;; esac; exec c++ "$@"')
    monkeypatch.setenv("CXX", f"sh {script}")
    compare(vi.OptimisticAdam, lambda: [torch.randn(40_000)])
    assert served


def test_on_another_device_it_warns():
    z = torch.ones(3, device="meta", requires_grad=True)
    with pytest.warns(UserWarning, match="on the CPU alone"):
        opt = vi.ExtraAdam([z], compile=True)
    opt.step(lambda: z.sum().backward())


def test_it_is_a_flag_of_the_whole_optimizer():
    with pytest.raises(TypeError, match="compile must be True or False"):
        vi.ExtraAdam([torch.ones(1)], compile="yes")
    with pytest.raises(ValueError, match="as a whole"):
        vi.ExtraAdam([{"params": [torch.ones(1)], "compile": True}])
