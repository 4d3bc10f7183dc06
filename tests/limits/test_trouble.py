"""Limits that cannot be met, values that are not finite, and wrong calls."""

import warnings
from functools import partial

import pytest
import torch

import torch_vi as vi
from tests.limits.toy import Run, assert_limits_hold, batch, new_model, stated


def with_only(limits_of):
    return lambda model, rows: (stated(model, rows)[0], limits_of(model))


def loss_of(run):
    return stated(run.model, batch(0, 96))[0].item()


@pytest.mark.parametrize("optimizer", [partial(torch.optim.Adam, lr=0.02), vi.AutoMinMax])
def test_an_impossible_limit_is_named_once_and_spares_the_model_and_the_others(optimizer):
    def limits_of(model):
        norm = model.weight.square().sum()
        return {"negative": vi.at_most(norm, -1.0), "bias": vi.at_least(model.bias, 0.3)}

    with pytest.warns(UserWarning, match="'negative' seems impossible") as said:
        run = Run(with_only(limits_of), optimizer).train(1500)
    assert len(said) == 1
    assert loss_of(run) < 0.3  # it is 0.17 under the other limit alone, and 6 with no weights
    assert [(s.met, s.given_up) for s in run.limits.report().values()] == [(0, 1), (1, 0)]


def test_of_two_limits_in_conflict_one_is_named_and_the_other_is_met():
    def limits_of(model):
        total = model.weight.sum()
        return {"low": vi.at_most(total, 0.0), "high": vi.at_least(total, 1.0)}

    with pytest.warns(UserWarning, match="seems impossible") as said:
        run = Run(with_only(limits_of)).train(1000)
    assert len(said) == 1
    assert sorted(status.met for status in run.limits.report().values()) == [False, True]


def test_a_limit_that_was_given_up_is_met_once_its_bound_is_eased():
    bound = torch.tensor(-1.0)
    run = Run(with_only(lambda model: {"norm": vi.at_most(model.weight.square().sum(), bound)}))
    with pytest.warns(UserWarning, match="seems impossible"):
        run.train(1000)
    bound.fill_(3.0)
    assert 2 < run.train(1000).model.weight.square().sum() < 3.1  # with no limit, it is 6


def test_a_limit_that_only_the_steps_noise_breaks_holds_once_they_become_short():
    start = new_model().weight.detach()
    run = Run(with_only(lambda model: {"near": vi.at_most((model.weight - start).norm(), 0.003)}))
    with pytest.warns(UserWarning, match="lower the optimizer's step size"):
        run.train(1200)
    run.opt.param_groups[0]["lr"] = 1e-3
    assert (run.train(300).model.weight - start).norm() < 0.004


def test_a_slow_model_is_given_its_time():
    problem = with_only(lambda model: {"far": vi.at_least(model.bias, 3.0)})
    run = Run(problem, partial(torch.optim.Adam, lr=1e-4))
    with warnings.catch_warnings(action="error"):
        run.train(1000)
    assert run.model.bias > 0.07


@pytest.mark.parametrize("fault", [torch.nan, torch.inf])
def test_a_value_that_is_not_finite_reaches_neither_a_multiplier_nor_the_model(fault):
    def problem(model, rows):
        loss, named = stated(model, rows)
        if run.steps % 9 == 0:
            named["power"] = vi.at_most(fault * named["power"].value, 1.2)
            named["mean"] = vi.equal_to(named["mean"].value, 0.5, measured=fault)
            each = named["each"].value.index_fill(0, torch.tensor(0), fault)
            named["each"] = vi.at_most(each, 2.4, index=rows, size=96)
        return loss, named

    run = Run(problem)
    assert_limits_hold(run.train(500).model)
    assert all(tensor.isfinite().all() for tensor in run.limits.state_dict().values())


@pytest.mark.parametrize(
    ("value_of", "message"),
    [
        (lambda model: model.bias * torch.nan, "never been finite"),
        (lambda model: (model.bias > -9).float(), "no gradient"),
        (lambda model: model.bias.round() + 9, "no gradient"),
    ],
)
def test_a_limit_that_cannot_act_is_named(value_of, message):
    run = Run(with_only(lambda model: {"mute": vi.at_most(value_of(model), 0.5)}))
    with pytest.warns(UserWarning, match=f"'mute'.*{message}") as said:
        run.train(320)
    assert len(said) == 1
    assert not run.limits.report()["mute"].met


def test_a_loop_in_which_the_multipliers_never_move_is_named():
    limits, loss = vi.Limits([x := torch.zeros(1, requires_grad=True)]), x.sum()
    with pytest.warns(UserWarning, match="is not being called"):
        [limits(loss) for _ in range(1000)]
    limits.step()
    limits.eval()(loss)
    with pytest.warns(UserWarning, match="found no call"):
        limits.step()


ONE, ROWS = torch.ones(()), torch.ones(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: vi.Limits(iter([])), "no parameters"),
        (lambda _: vi.Limits(torch.nn.Linear(1, 1)), r"model.parameters\(\)"),
        (lambda limits: limits(ROWS), "one number"),
        (lambda limits: limits(ONE, vi.at_most(ONE, 2)), "needs a name"),
        (lambda limits: limits(ONE, new=ONE - 2), "has to be a limit"),
        (lambda limits: limits(ONE, known=vi.at_least(ONE, 1)), "was at_most"),
        (lambda limits: limits(ONE, known=vi.at_most(ROWS, 1)), "take their mean"),
        (lambda _: vi.at_most(0.3, 1), "floating-point tensor"),
        (lambda _: vi.at_most(ONE, float("nan")), "bound must be finite"),
        (lambda _: vi.at_most(ONE, ROWS), "does not broadcast"),
        (lambda _: vi.at_most(ROWS, 1, measured=ONE), "measured has the shape"),
        (lambda _: vi.at_most(ROWS, 1, index=[0, 1, 2]), "go together"),
        (lambda _: vi.at_most(ONE, 1, index=[0, 1], size=5), "reduction='none'"),
        (lambda _: vi.at_most(ROWS, 1, index=ROWS > 0, size=5), "examples' numbers"),
        (lambda _: vi.at_most(ROWS, 1, index=[0, -1, 2], size=5), "index holds -1"),
    ],
)
def test_a_wrong_call_is_refused_with_its_cause(call, message):
    limits = vi.Limits([torch.zeros(1)])
    limits(ONE, known=vi.at_most(ONE, 2))
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        call(limits)
