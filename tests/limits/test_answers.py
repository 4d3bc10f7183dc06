"""Where the weights and the multipliers end, against closed forms and other solvers."""

from functools import partial

import pytest
import scipy.optimize
import torch

import torch_vi as vi
from tests.limits.toy import INPUTS, ROWS, TARGETS, Run, assert_limits_hold, stated
from torch_vi.limits import prices
from torch_vi.limits.ceilings import LossLevel
from torch_vi.limits.state import State, new_table

OPTIMIZERS = {
    "adam": partial(torch.optim.Adam, lr=0.01),
    "sgd": partial(torch.optim.SGD, lr=0.02),
    "auto": vi.AutoMinMax,
}


def minimized(problem, start, steps, optimizer=OPTIMIZERS["adam"]):
    """The mean of the last 100 points, since a constant step size keeps them hovering."""
    x, points = start.clone().requires_grad_(), []
    limits, opt = vi.Limits([x]), optimizer([x])
    for step in range(steps):
        loss, named = problem(x, step)
        opt.zero_grad()
        limits(loss, **named).backward()
        opt.step()
        limits.step()
        points.append(x.detach().clone())
    return torch.stack(points[-100:]).mean(0), limits.report()


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_point_and_the_prices_are_those_of_the_kkt_conditions(name):
    def problem(x, _):
        return (x - 1).square().sum(), {
            "high": vi.at_most(x[:2], torch.tensor([0.5, 3.0])),
            "low": vi.at_least(100 * x[2], 200.0),
            "fixed": vi.equal_to(x[3], 1.25),
        }

    x, report = minimized(problem, torch.zeros(4), 900, OPTIMIZERS[name])
    assert x.tolist() == pytest.approx([0.5, 1, 2, 1.25], abs=0.03)
    assert report["high"].multiplier.tolist() == pytest.approx([1, 0], rel=0.15)
    assert report["low"].multiplier == pytest.approx(0.02, rel=0.15)
    assert report["fixed"].multiplier == pytest.approx(-0.5, rel=0.15)
    assert (report["low"].value, report["low"].bound) == pytest.approx((200, 200), rel=0.01)
    assert all(status.met for status in report.values())


def test_on_minibatches_it_ends_where_slsqp_does():
    inputs = torch.cat([INPUTS, torch.ones(ROWS, 1)], 1).double().numpy()
    best = scipy.optimize.minimize(
        lambda w: ((inputs @ w - TARGETS.numpy()) ** 2).mean(),
        [0.0] * 5,
        method="SLSQP",
        constraints=[
            {"type": "ineq", "fun": lambda w: 1.2 - ((inputs @ w) ** 2).mean()},
            {"type": "ineq", "fun": lambda w: 2.4 - inputs @ w},
            {"type": "eq", "fun": lambda w: (inputs @ w).mean() - 0.5},
        ],
    )
    run = Run(optimizer=partial(vi.AutoMinMax, output=vi.outputs.PowerAverage())).train(900)
    with run.opt.output():
        loss, _ = stated(run.model, torch.arange(ROWS))
        assert loss.item() == pytest.approx(best.fun, rel=0.03)
        assert_limits_hold(run.model)
    assert run.limits.report()["room"].multiplier == 0


def test_each_example_s_multiplier_is_its_own_price():
    targets = torch.linspace(0, 1, 12)

    def problem(x, step):
        rows = torch.arange(step % 3, 12, 3).repeat(2)
        return (x - targets).square().sum(), {"each": vi.at_most(x[rows], 0.5, index=rows, size=12)}

    _, report = minimized(problem, torch.zeros(12), 900, partial(torch.optim.SGD, lr=0.02))
    expected = 2 * (targets - 0.5).relu()
    assert report["each"].multiplier.tolist() == pytest.approx(expected.tolist(), abs=0.1)


@pytest.mark.parametrize(("of_loss", "of_limits"), [(1, 2**-30), (2**-20, 1), (2**12, 2**25)])
def test_units_change_nothing_but_the_rounding(of_loss, of_limits):
    def problem(model, rows):
        loss, named = stated(model, rows, of_limits)
        return of_loss * loss, named

    plain = Run(optimizer=partial(torch.optim.SGD, lr=0.01)).train(120)
    scaled = Run(problem, partial(torch.optim.SGD, lr=0.01 / of_loss)).train(120)
    torch.testing.assert_close(scaled.weights(), plain.weights(), atol=1e-3, rtol=0)
    found, expected = (run.limits.report()["mean"].multiplier for run in (scaled, plain))
    assert found == pytest.approx(expected * of_loss / of_limits, rel=1e-2)


def test_the_entries_of_one_limit_may_have_different_units():
    units = torch.tensor([1e-4, 1.0, 1e3])
    problem = lambda x, _: (x.square().sum(), {"all": vi.equal_to(units * x, units)})  # noqa: E731
    assert minimized(problem, torch.zeros(3), 700)[0].tolist() == pytest.approx([1] * 3, abs=0.03)


def test_it_is_the_measured_quantity_that_keeps_the_bound():
    def problem(x, _):
        return (x - 3).square().sum(), {"true": vi.at_most(x[0], 1.0, measured=x[0].item() + 0.4)}

    x, report = minimized(problem, torch.zeros(1), 600)
    assert (x.item(), report["true"].value) == pytest.approx((0.6, 1.0), abs=0.03)


@pytest.mark.parametrize("mean", [-0.2, 0.2])
def test_a_rare_large_violation_counts_in_full(mean):
    """It is −1 in 99 steps of 100."""
    one = torch.ones(1)
    state = State(*new_table(1, one, is_signed=True))._replace(natural=10 * one)
    for step in range(4000):
        violation = 99 + 100 * mean if step % 100 == 7 else -1
        state = prices.advanced(state, violation * one, one, LossLevel(1, 0, 0, 1e9))
        if step == 1999:
            halfway = state.integral
    assert (state.integral - halfway).sign() == torch.tensor(mean).sign()


def test_a_bound_that_is_trained_gives_the_worst_group_s_loss():
    def problem(x, _):
        return x[1], {"groups": vi.at_most((x[0] - torch.tensor([-1.0, 0.0, 2.0])).square(), x[1])}

    assert minimized(problem, torch.zeros(2), 1200)[0].tolist() == pytest.approx([0.5, 2.25], 0.05)


def test_without_a_loss_it_finds_a_point_that_meets_the_limit():
    problem = lambda x, _: (torch.zeros(()), {"far": vi.at_least(x.sum(), 2.0)})  # noqa: E731
    assert minimized(problem, torch.zeros(2), 300)[0].sum() >= 2


def test_the_damping_is_operator_extrapolation(monkeypatch):
    """With no smoothing, constant rates, and violations whose root mean square stays 1."""
    monkeypatch.setattr(prices, "SMOOTHING", 1.0)
    monkeypatch.setattr(prices, "SLOWING", float("inf"))
    one = torch.ones(1, dtype=torch.float64)
    state = State(*new_table(1, one, is_signed=True))._replace(natural=one, spread=one)
    multiplier = prices.DAMPING * one  # extrapolation begins with a plain step
    opt = vi.OE([multiplier], prices.STEP, optimism=prices.DAMPING / prices.STEP, maximize=True)
    for sign in (1, 1, -1, 1, -1, -1, -1, 1, 1):
        state = prices.advanced(state, sign * one, one, LossLevel())
        multiplier.grad = sign * one
        opt.step()
        torch.testing.assert_close(state.price, multiplier)
