"""What every method in `vi.METHODS` promises."""

import copy
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torch_vi as vi
from tests.optim.problem import Problem, by_phases
from tests.optim.registry import (
    DOCUMENTED,
    build,
    build_or_skip,
    every_method,
    every_phased_method,
    through_a_file,
)

VARIANTS = {
    "plain": {},
    "average": {"output": "average", "weight_decay": 0.1},
    "lookahead": {"output": vi.outputs.EMA(0.9), "lookahead": vi.Lookahead(every=3)},
    "adam": {"output": vi.outputs.RandomIterate(seed=3), "base": "adam", "amsgrad": True},
    "class": {"base": torch.optim.SGD, "base_kwargs": {"momentum": 0.3}, "weight_decay": 0.1},
    "policy": {"output": vi.outputs.Best(), "policy": vi.policies.InverseSqrt(1.0)},
}
every_variant = pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)


def start(name, variant=(), sets="box and ball", **options):
    problem = Problem(sets, **options)
    return problem, build_or_skip(name, problem.groups(), **dict(variant))


def run(opt, closure, iterations):
    for _ in range(iterations):
        opt.step(closure)


def answer(opt, problem):
    with opt.output():
        return problem.z


def assert_same(first, second):
    (problem, opt), (other_problem, other_opt) = first, second
    assert_array_equal(problem.z, other_problem.z)
    assert_array_equal(answer(opt, problem), answer(other_opt, other_problem))
    assert opt.operator_calls == other_opt.operator_calls


def test_the_docs_list_every_method():
    listed = {name: row.class_name for name, row in DOCUMENTED.items()}
    assert listed == {name: method.__name__ for name, method in vi.METHODS.items()}
    assert all(getattr(vi, method.__name__) is method for method in vi.METHODS.values())


@every_method
def test_calls_and_memory_are_as_documented(name):
    (problem, opt), row = start(name), DOCUMENTED[name]
    assert isinstance(opt, torch.optim.Optimizer)
    calls = []
    for _ in range(10):
        before = problem.calls
        assert opt.step(problem) == before + 1  # the first call's result
        calls.append(problem.calls - before)
    assert opt.operator_calls == problem.calls
    assert (opt.iteration, opt.phase) == (10, 0)
    assert min(calls) >= row.calls if row.has_more_calls else set(calls) == {row.calls}
    assert sum(torch.is_tensor(value) for value in opt.state[problem.x].values()) == row.vectors
    if row.needs_closure:
        with pytest.raises(RuntimeError, match="needs a closure"):
            opt.step()
    else:
        opt.step()


FOR_400_ITERATIONS = {
    "extra-adam": {"lr": 0.01},
    "optimistic-adam": {"lr": 0.01},
    "anchored-extragradient": {"lr": 0.4},
    "iterative-regularization": {"lr": 1.0},
    "mirror-prox-sliding": {"smoothness": 4.0, "lipschitz": 2.5},
}


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_solves_a_strongly_monotone_problem(name, dtype):
    problem, opt = start(name, FOR_400_ITERATIONS.get(name, {}), dtype=dtype, sets="penalties")
    problem.A += np.eye(7)
    solution = problem.start
    for _ in range(500):
        solution = problem.sets.prox(solution, problem.H(solution), 0.1)
    while opt.iteration < 400 and opt.operator_calls < 2000:
        opt.step(problem)
    assert_allclose(answer(opt, problem), solution, atol=0.01)
    assert problem.x.dtype == dtype


@every_phased_method
@every_variant
def test_closure_and_phases_agree(name, variant):
    whole, parts = start(name, variant), start(name, variant)
    for _ in range(8):
        whole[1].step(whole[0])
        by_phases(parts[1], parts[0])
        assert_same(whole, parts)


@every_method
@every_variant
def test_resuming_is_exact(name, variant):
    problem, opt = unbroken = start(name, variant)
    run(opt, problem, 4)
    torch.manual_seed(99)  # the new optimizer's own seed must not count
    other_problem, other = resumed = start(name)
    with torch.no_grad():
        other_problem.x.copy_(problem.x)
        other_problem.y.copy_(problem.y)
    other.load_state_dict(through_a_file(opt.state_dict()))
    for _ in range(6):
        assert_same(unbroken, resumed)
        opt.step(problem)
        other.step(other_problem)


@every_phased_method
@every_variant
def test_resuming_is_exact_after_every_phase(name, variant):
    (problem, opt), (other_problem, other) = start(name, variant), start(name, variant)
    for _ in range(11):
        for closure, optimizer in ((problem, opt), (other_problem, other)):
            closure()
            optimizer.step()
        state = through_a_file(other.state_dict())
        other = build(name, other_problem.groups())
        other.load_state_dict(state)
        assert_same((problem, opt), (other_problem, other))


@every_method
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_alike_and_apart(name, clone):
    problem, opt = start(name, VARIANTS["lookahead"])
    run(opt, problem, 2)
    other_problem = Problem("box and ball")
    other_problem.x, other_problem.y, other = clone((problem.x, problem.y, opt))
    run(opt, problem, 5)
    run(other, other_problem, 5)
    assert_same((problem, opt), (other_problem, other))


@every_method
@every_variant
def test_maximizing_equals_a_negated_loss(name, variant):
    climbing, descending = start(name, variant), start(name, variant, maximize=False)
    for problem, opt in (climbing, descending):
        for _ in range(8):
            opt.step(problem, smooth=problem.smooth)
    assert_allclose(climbing[0].z, descending[0].z, rtol=0, atol=1e-14)


@every_method
def test_a_scheduler_sets_the_step_size(name):
    scheduled, by_hand, constant = (start(name) for _ in range(3))
    scheduler = torch.optim.lr_scheduler.ExponentialLR(scheduled[1], 0.8)
    for _ in range(6):
        for problem, opt in (scheduled, by_hand, constant):
            opt.step(problem)
        scheduler.step()
        for group in by_hand[1].param_groups:
            group["lr"] *= 0.8
    assert_same(scheduled, by_hand)
    assert not np.allclose(scheduled[0].z, constant[0].z)


@every_method
def test_a_warm_up_from_zero_does_no_harm(name):
    problem, opt = start(name, {"output": "average"})
    scheduler = torch.optim.lr_scheduler.LambdaLR(opt, lambda t: min(1, t / 4))
    for _ in range(10):
        opt.step(problem)
        scheduler.step()
    for point in (problem.z, answer(opt, problem)):
        assert 0.01 < np.linalg.norm(point - problem.start) < 3


@every_method
def test_hooks_fire_once_per_step(name):
    (problem, opt), seen = start(name), []
    opt.register_step_pre_hook(lambda *_: seen.append(("before", opt.iteration)))
    opt.register_step_post_hook(lambda *_: seen.append(("after", opt.iteration)))
    run(opt, problem, 2)
    assert seen == [("before", 0), ("after", 1), ("before", 1), ("after", 2)]


@every_method
@every_variant
def test_frozen_and_unused_parameters_stay_put(name, variant):
    problem, _ = start(name, variant)
    # Outside their sets, so that a needless projection would show.
    idle = [torch.full((2,), 3.0, dtype=torch.float64, requires_grad=g) for g in (True, False)]
    groups = [
        {**g, "params": [*g["params"], p]} for g, p in zip(problem.groups(), idle, strict=True)
    ]
    opt = build(name, groups, **variant)
    run(opt, problem, 8)
    with opt.output():
        assert all((p == 3).all() for p in idle)
    assert all((p == 3).all() for p in idle)

    alone, opt = start(name, variant)
    run(opt, alone, 8)
    assert_allclose(problem.z, alone.z, atol=1e-12)


@every_method
def test_a_parameter_that_is_frozen_later_stops(name):
    problem, opt = start(name, sets="free")
    run(opt, problem, 5)
    problem.y.requires_grad_(False)
    frozen, before = problem.y.clone(), problem.x.clone()

    def closure():
        problem()
        problem.y.grad = None

    run(opt, closure, 8)
    assert torch.equal(problem.y, frozen)
    assert not torch.equal(problem.x, before)


@every_method
def test_a_group_can_join_in_mid_run(name):
    problem, opt = start(name, {"output": "average"})
    run(opt, problem, 3)
    late = torch.tensor([5.0], dtype=torch.float64, requires_grad=True)
    opt.add_param_group({"params": [late]})
    with opt.output():
        assert late.item() == 5

    def closure():
        problem()
        late.grad = late.detach() - 4

    run(opt, closure, 30)
    with opt.output():
        assert 3.5 < late.item() < 4.99


@every_method
@every_variant
def test_the_answer_is_feasible_from_an_infeasible_start(name, variant):
    problem, opt = start(name, {k: v for k, v in variant.items() if k != "output"})
    with torch.no_grad():
        problem.x.add_(2)
        problem.y.add_(2)
    run(opt, problem, 5 if name.startswith("block") else 0)  # until each block has had a turn
    for _ in range(7):
        opt.step(problem)
        with opt.output():
            assert problem.x.max() <= 0.5 + 1e-12
            assert problem.y.norm() <= 0.8 + 1e-12


@every_method
@pytest.mark.parametrize("error", [KeyboardInterrupt, FloatingPointError])
def test_a_closure_that_raises_loses_nothing(name, error):
    """Whichever call fails, the run goes on as if that iteration had not been tried."""
    variant = {"output": "average", "check_finite": error is FloatingPointError}
    (problem, opt), (other_problem, other) = start(name, variant), start(name, variant)
    for failing_call in (1, 2, 3, 4, 2, 1, 3):
        before, last = problem.z, problem.calls + failing_call

        def closure(last=last):
            if problem() == last:
                if error is KeyboardInterrupt:
                    raise error
                problem.y.grad[1] = torch.nan

        try:
            opt.step(closure)
        except error as raised:
            assert error is KeyboardInterrupt or "parameter 0 of group 1" in str(raised)  # noqa: PT017
            assert_array_equal(problem.z, before)
            assert opt.phase == 0
            opt.step(problem)
        other.step(other_problem)
        if not name.endswith("-adam"):  # whose moments advance on every call
            assert_array_equal(problem.z, other_problem.z)
            assert_array_equal(answer(opt, problem), answer(other, other_problem))


@every_method
@every_variant
def test_gradients_are_only_read_and_never_kept(name, variant):
    (problem, opt), (other_problem, other) = start(name, variant), start(name, variant)
    buffers = [torch.zeros_like(p) for p in (problem.x, problem.y)]
    written = [buffer.clone() for buffer in buffers]

    def reusing_its_tensors():
        assert all(map(torch.equal, buffers, written))
        problem()
        for p, buffer, value in zip((problem.x, problem.y), buffers, written, strict=True):
            p.grad = buffer.copy_(value.copy_(p.grad))

    run(opt, reusing_its_tensors, 6)
    run(other, other_problem, 6)
    assert_same((problem, opt), (other_problem, other))


@every_method
def test_looking_at_the_output_changes_nothing(name):
    watched, unwatched = (start(name, VARIANTS["lookahead"]) for _ in range(2))
    assert_array_equal(answer(watched[1], watched[0]), watched[0].start)
    for _ in range(7):
        for problem, opt in (watched, unwatched):
            opt.step(problem)
        with pytest.raises(RuntimeError, match="cannot step inside"), watched[1].output():
            watched[1].step(watched[0])
    assert_same(watched, unwatched)


@every_method
def test_only_the_active_blocks_are_needed(name):
    (problem, opt), whole = start(name), start(name)

    def closure():
        problem()
        for index, p in enumerate((problem.x, problem.y)):
            if index not in opt.active_blocks:
                p.grad = None

    run(opt, closure, 12)
    run(whole[1], whole[0], 12)
    assert_same((problem, opt), whole)


@every_method
def test_weight_decay_reaches_what_only_the_smooth_part_uses(name):
    results = []
    for leaves_zeros in (False, True):
        problem, opt = start(name, {"weight_decay": 0.5})

        def closure(problem=problem, leaves_zeros=leaves_zeros):
            problem()
            problem.y.grad = torch.zeros_like(problem.y) if leaves_zeros else None

        for _ in range(6):
            opt.step(closure, smooth=problem.smooth)
        results.append(problem.z)
    assert_allclose(*results, rtol=0, atol=1e-14)
