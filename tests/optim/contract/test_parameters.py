"""What every method in `vi.METHODS` promises about parameters, groups and gradients."""

import torch
from numpy.testing import assert_allclose

from tests.optim.contract.runs import VARIANTS, assert_same, every_method_and_variant, run, start
from tests.optim.refusals import every_method_with
from tests.optim.registry import build, every_method


@every_method_and_variant
def test_maximizing_equals_a_negated_loss(name, variant):
    climbing, descending = start(name, variant), start(name, variant, maximize=False)
    for problem, opt in (climbing, descending):
        for _ in range(8):
            opt.step(problem, smooth=problem.smooth)
    assert_allclose(climbing[0].z, descending[0].z, rtol=0, atol=1e-14)


@every_method_and_variant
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


@every_method_with(
    {label: {k: v for k, v in each.items() if k != "output"} for label, each in VARIANTS.items()}
)
def test_the_answer_is_feasible_from_an_infeasible_start(name, variant):
    problem, opt = start(name, variant)
    with torch.no_grad():
        problem.x.add_(2)
        problem.y.add_(2)
    run(opt, problem, 5 if name.startswith("block") else 0)  # until each block has had a turn
    for _ in range(7):
        opt.step(problem)
        with opt.output():
            assert problem.x.max() <= 0.5 + 1e-12
            assert problem.y.norm() <= 0.8 + 1e-12


@every_method_and_variant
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
