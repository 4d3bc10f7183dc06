"""What every method in `vi.METHODS` promises about its steps and its state."""

import copy
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch.optim.optimizer import register_optimizer_step_post_hook

import torch_vi as vi
from tests.optim.contract.runs import (
    VARIANTS,
    answer,
    assert_same,
    every_method_and_variant,
    run,
    start,
)
from tests.optim.problem import Problem, by_phases
from tests.optim.refusals import every_method_with
from tests.optim.registry import (
    DOCUMENTED,
    METHODS,
    PHASED,
    build,
    documented,
    every_method,
    through_a_file,
)


def test_the_example_of_the_docs_is_among_the_methods_under_test():
    assert METHODS.keys() - vi.METHODS.keys() == {"extragradient-plus"}


def test_the_docs_list_every_method():
    listed = {name: row.class_name for name, row in documented("methods.md").items()}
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
    shapes = [value.shape for value in opt.state[problem.x].values() if torch.is_tensor(value)]
    assert [shape for shape in shapes if shape] == row.vectors * [problem.x.shape]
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


@every_method_with(VARIANTS, PHASED)
def test_closure_and_phases_agree(name, variant):
    whole, parts = start(name, variant), start(name, variant)
    for _ in range(8):
        whole[1].step(whole[0])
        by_phases(parts[1], parts[0])
        assert_same(whole, parts)


@every_method_and_variant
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


@every_method_with(VARIANTS, PHASED)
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


def test_global_hooks_and_the_profiler_see_a_step():
    (problem, opt), seen = start("extragradient"), []
    with register_optimizer_step_post_hook(lambda *_: seen.append(opt.iteration)):
        opt.step(problem)
    with torch.profiler.profile(acc_events=True) as profile:
        opt.step(problem)
    assert seen == [1]
    assert "Optimizer.step#ExtraGradient.step" in {event.name for event in profile.events()}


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
def test_looking_at_the_output_changes_nothing(name):
    watched, unwatched = (start(name, VARIANTS["lookahead"]) for _ in range(2))
    assert_array_equal(answer(watched[1], watched[0]), watched[0].start)
    for _ in range(7):
        for problem, opt in (watched, unwatched):
            opt.step(problem)
        with pytest.raises(RuntimeError, match="cannot step inside"), watched[1].output():
            watched[1].step(watched[0])
    assert_same(watched, unwatched)
